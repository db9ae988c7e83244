"""Today's rates on loopback over those of the release, which is installed from git for the run.

python -m simulations.benchmarks.beside_release [--rounds N]
"""

import argparse
import functools
import statistics
import tempfile
from contextlib import ExitStack
from pathlib import Path

from tests.support.release import install_release

from .peers.messages import LARGE, SMALL, Group
from .peers.programs import PROGRAMS, WORKERS
from .peers.table import in_turn, spread

BURSTS = {
    "Burst of 256-byte messages, a second, 2 processes": (2, 100_000, SMALL),
    "Burst of 64 KiB messages, a second, 2 processes": (2, 4000, LARGE),
    "Burst of 256-byte messages, a second, 10 processes": (10, 20_000, SMALL),
}


def compare(rounds, processes, count, size):
    with ExitStack() as stack:
        groups = {n: stack.enter_context(Group(n, processes)).link() for n in ("ours", "release")}
        for group in groups.values():
            group.run(20, per_second=100)
        runs = {name: functools.partial(group.run, count, size) for name, group in groups.items()}
        return [[each.per_second for each in its] for its in in_turn(rounds, runs).values()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    rounds = parser.parse_args().rounds
    with tempfile.TemporaryDirectory() as folder:
        # -E keeps today's code off the release's path.
        PROGRAMS["release"] = [install_release(Path(folder)), "-E", WORKERS / "ours.py"]
        print("| Measure | Today | Release 0.1.0 | Today / release |\n|---|---|---|---|")
        for label, burst in BURSTS.items():
            today, release = compare(rounds, *burst)
            ratio = statistics.median(today) / statistics.median(release)
            print(f"| {label} | {spread(today)} | {spread(release)} | {ratio:.2f} |", flush=True)


if __name__ == "__main__":
    main()
