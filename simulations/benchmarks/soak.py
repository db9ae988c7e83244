"""What one node holds before and after fresh identities, traffic and kills, on loopback.

    python -m simulations.benchmarks.soak [--identities N] [--minutes N]

The node has a process of its own, and the default settings. Exits 1 if it has not let go.
"""

import argparse
import gc
import json
import secrets
import sys
import time
from collections import deque
from contextlib import ExitStack
from random import Random

import psutil
import trio

import rendezvous
from tests.support.commands import Process, private
from tests.support.faults import held
from tests.support.lab import SECRET
from tests.support.libtorrent_dht import LibtorrentDht

_PEERS, _LINES_PER_SECOND, _SECONDS_PER_KILL = 4, 20, 15
_REST_SECONDS = 330
"""Longer than the node remembers a message or its author."""
_GOSSIP = rendezvous.GossipConfig(cache_retention=120, author_retention=240)
_SLACK = {"tasks": 10, "descriptors": 2, "threads": 0, "entries": 500, "MiB": 15}
"""A lookup may be under way, and the bounded tables of recent minutes fill up."""


def count_entries():
    """In every table that an object of ours holds, but for the readers' ring of recent events."""
    ours = (item for item in gc.get_objects() if type(item).__module__.startswith("rendezvous."))
    tables = {}
    for owner in ours:
        if type(owner).__name__ != "Feed":
            parts = gc.get_referents(owner)
            parts += getattr(owner, "__dict__", {}).values()
            tables |= {id(p): len(p) for p in parts if isinstance(p, dict | set | list | deque)}
            tables.pop(id(getattr(owner, "__dict__", None)), None)
    return sum(tables.values())


def config(*routers, **settings):
    return rendezvous.Config(listen="127.0.0.1:0", dht_routers=routers, **settings)


async def be_the_node(router):
    async def read():
        async for _ in topic.events():
            pass

    async with (
        rendezvous.open_topic(
            "soak", secret=SECRET, config=config(router, gossip=_GOSSIP)
        ) as topic,
        trio.open_nursery() as nursery,
    ):
        nursery.start_soon(read)
        print(json.dumps({"event": "listening", "id": str(topic.id), "addrs": [str(*topic.addrs)]}))
        sys.stdout.flush()
        while await trio.to_thread.run_sync(sys.stdin.readline):
            counts = held() | {"entries": count_entries()}
            counts["MiB"] = round(psutil.Process().memory_info().rss / 2**20, 1)
            counts["messages"] = topic.statistics().messages_received
            print(json.dumps({"event": "held", **counts}), flush=True)
        nursery.cancel_scope.cancel()


async def pass_through(contact, count):
    for _ in range(count):
        with trio.fail_after(30):
            opening = rendezvous.open_topic("soak", secret=SECRET, config=config(peers=[contact]))
            async with opening as topic:
                await topic.broadcast(b"passing through")
                assert await topic.flush()


def talk_and_kill(router, minutes):
    def start():
        return stack.enter_context(Process("join", "soak", *private(router)))

    random, seconds = Random(1), 60 * minutes
    with ExitStack() as stack:
        peers, started_at = [start() for _ in range(_PEERS)], time.monotonic()
        for number in range(seconds * _LINES_PER_SECOND):
            time.sleep(max(started_at + number / _LINES_PER_SECOND - time.monotonic(), 0))
            at = random.randrange(_PEERS)
            if random.random() < 1 / (_SECONDS_PER_KILL * _LINES_PER_SECOND):
                peers[at].popen.kill()
                peers[at] = start()
            peers[at].type(secrets.token_hex(128) + "\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--identities", type=int, default=2000)
    parser.add_argument("--minutes", type=int, default=20)
    parser.add_argument("--node", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.node:
        return trio.run(be_the_node, arguments.node)

    def measure(label):
        node.type("\n")
        counts = node.expect("held", count=len(node.events("held")) + 1)
        print(f"| {label} | {' | '.join(f'{counts[c]:,}' for c in columns)} |", flush=True)
        return counts

    columns, program = [*_SLACK, "messages"], [sys.executable, "-m", __spec__.name]
    with (
        LibtorrentDht(12) as dht,
        Process("--node", dht.router, program=program, flag=False, stderr=None) as node,
    ):
        print(f"| | {' | '.join(columns)} |\n|{'---|' * (len(columns) + 1)}")
        trio.run(pass_through, node.contact, 10)
        time.sleep(60)
        before = measure("Baseline")
        trio.run(pass_through, node.contact, arguments.identities)
        measure(f"After {arguments.identities:,} identities")
        talk_and_kill(dht.router, arguments.minutes)
        measure(f"After {arguments.minutes} minutes of traffic and kills")
        time.sleep(_REST_SECONDS)
        after = measure(f"{_REST_SECONDS} s later")
    if grown := [name for name, slack in _SLACK.items() if after[name] > before[name] + slack]:
        sys.exit(f"not back at the baseline: {', '.join(grown)}")
    return None


if __name__ == "__main__":
    main()
