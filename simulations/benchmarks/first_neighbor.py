"""From process start to the first neighbour on a live topic, on a loopback DHT of libtorrent nodes.

python -m simulations.benchmarks.first_neighbor
"""

import signal
import statistics
import subprocess
import sys
import time

from tests.support.bytecode import write_bytecode
from tests.support.commands import Process, private
from tests.support.libtorrent_dht import LibtorrentDht

RUNS = 15
DHT_NODES = 20


def bare_start():
    started_at = time.perf_counter()
    subprocess.run([sys.executable, "-c", "import trio"], check=True)
    return time.perf_counter() - started_at


def join(router):
    """Seconds to the first neighbour, and from SIGTERM to the exit."""
    started_at = time.perf_counter()
    with Process("join", "benchmark", *private(router)) as newcomer:
        newcomer.expect("neighbor_up")
        joined_at = time.perf_counter()
        assert newcomer.finish(signal.SIGTERM) == 0
        return joined_at - started_at, time.perf_counter() - joined_at


def main():
    write_bytecode()
    with (
        LibtorrentDht(DHT_NODES) as dht,
        Process("serve", "benchmark", *private(dht.router)) as host,
    ):
        host.expect("status", state="nobody_here")
        runs = [(*join(dht.router), bare_start()) for _ in range(RUNS)]
    joins, exits, bare = zip(*runs, strict=True)
    for label, seconds in (
        ("process start to first neighbour", joins),
        ("SIGTERM to exit", exits),
        ("python -c 'import trio'", bare),
    ):
        median = statistics.median(seconds)
        print(
            f"{label:34} median {median:.2f} s ({min(seconds):.2f} to {max(seconds):.2f}), "
            f"{median / statistics.median(bare):.1f} times the bare start"
        )


if __name__ == "__main__":
    main()
