"""Memory and processor time as the number of topics grows, and as the number of members does.

    python -m simulations.benchmarks.scale [topics] [members] [--counts N ...]

Topics: two real processes each open the same topics on one node, and each topic has a secret of
its own. They meet through 20 libtorrent nodes on loopback that have their default ban. Every node
has an address of its own in 127.0.0.0/8, which needs Linux. A figure is the mean of the two.

Members: one process runs the whole swarm in the simulator, because 1,000 real processes do not
fit. One member's cost is the total divided by the count. It includes the simulated network and
DHT, and leaves out TLS, the system's sockets and the interpreter.
"""

import argparse
import statistics
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import libtorrent

from tests.support.commands import Process
from tests.support.libtorrent_dht import start_session, wait_for_alert, wait_for_contacts

WORKER = [sys.executable, Path(__file__).with_name("scale_worker.py")]
DHT_NODES = 20
LONGEST_SECONDS = 1800


@contextmanager
def libtorrent_network():
    hosts = [f"127.0.1.{number + 1}" for number in range(DHT_NODES)]
    sessions, ports = zip(*(start_session(ban=True, host=host) for host in hosts), strict=True)
    addresses = list(zip(hosts, ports, strict=True))
    try:
        for session, own in zip(sessions, addresses, strict=True):
            for address in addresses:
                if address != own:
                    session.add_dht_node(address)
        for session in sessions:
            wait_for_contacts(session, 8)
            session.apply_settings({"alert_mask": 0})
        yield sessions, f"{hosts[0]}:{ports[0]}"
    finally:
        for session in sessions:
            session.pause()


def dropped_packets(session):
    """libtorrent counts here each packet from an address that it has banned."""

    def count(alert):
        is_answer = isinstance(alert, libtorrent.session_stats_alert)
        return alert.values["dht.dht_messages_in_dropped"] if is_answer else None

    session.post_session_stats()
    return wait_for_alert(session, count)


def start_worker(*arguments):
    return Process(*arguments, program=WORKER, flag=False, stderr=None)


def wait_for_line(worker, event):
    worker.wait_until(lambda: worker.events(event), LONGEST_SECONDS)
    return worker.events(event)[0]


def topics_row(count):
    with libtorrent_network() as (sessions, router), ExitStack() as stack:
        hosts = ("127.0.2.1", "127.0.2.2")
        pair = [stack.enter_context(start_worker("topics", count, h, router)) for h in hosts]
        for worker in pair:
            wait_for_line(worker, "ready")
        for worker in pair:
            worker.type("go\n")
        results = [wait_for_line(worker, "result") for worker in pair]
        bans = sum(dropped_packets(session) > 0 for session in sessions)
    keys = ("join_seconds", "join_cpu_seconds", "idle_percent", "mib")
    return count, *(statistics.mean(result[key] for result in results) for key in keys), bans


def members_row(count):
    with start_worker("members", count) as worker:
        result = wait_for_line(worker, "result")
    totals = [result[key] for key in ("mib", "idle_percent", "join_cpu_seconds")]
    return count, *(total / count for total in totals), *totals


TABLES = {
    "topics": (
        topics_row,
        "Topics",
        "Seconds until all have a peer",
        "Processor seconds to join",
        "Idle, % of a core",
        "MiB beyond the import",
        "DHT nodes that banned us",
    ),
    "members": (
        members_row,
        "Members",
        "One member: MiB",
        "Idle, % of a core",
        "Processor seconds while the swarm forms",
        "All members: MiB",
        "Idle, % of a core",
        "Processor seconds while the swarm forms",
    ),
}


def print_row(cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=" or ".join(TABLES))
    parser.add_argument("--counts", type=int, nargs="+", default=[10, 100, 1000], metavar="N")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"there is no table named {unknown.pop()}")
    for name in arguments.tables or TABLES:
        (measure, *head), started_at = TABLES[name], time.monotonic()
        print_row(head)
        print("|---" * len(head) + "|")
        for count in arguments.counts:
            print_row(f"{n:,.0f}" if n >= 100 else f"{n:.3g}" for n in measure(count))
        print(f"\nThis table took {time.monotonic() - started_at:.0f} s.\n")


if __name__ == "__main__":
    main()
