"""Our rates and delays on loopback beside those of the release, which is installed from git.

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
from .peers.table import head, in_turn, line, spread

LOADS = {
    (2, (100_000, SMALL)): {"Burst of 256-byte messages, a second": "per_second"},
    (2, (4000, LARGE)): {"Burst of 64 KiB messages, a second": "per_second"},
    (10, (20_000, SMALL)): {"Burst of 256-byte messages to 9 receivers, a second": "per_second"},
    (2, (200, SMALL, 50)): {"At 50 a second: p50 ms": "p50_ms"},
    (2, (8000, SMALL, 2000)): {
        "At 2,000 a second: p50 ms": "p50_ms",
        "At 2,000 a second: p99 ms": "p99_ms",
        "At 2,000 a second: processor µs a message": "processor_us",
    },
}
"""For a count of processes and the arguments of `Group.run`, each row's label and field."""


def compare(rounds, processes, load):
    with ExitStack() as stack:
        groups = {n: stack.enter_context(Group(n, processes)).link() for n in ("ours", "release")}
        for group in groups.values():
            group.run(20, per_second=100)
        runs = {name: functools.partial(group.run, *load) for name, group in groups.items()}
        return in_turn(rounds, runs).values()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    rounds = parser.parse_args().rounds
    with tempfile.TemporaryDirectory() as folder:
        # -E keeps today's code off the release's path.
        PROGRAMS["release"] = [install_release(Path(folder)), "-E", WORKERS / "ours.py"]
        print(head("Measure", "Today", "Release 0.1.0", "Today / release"))
        for case, rows in LOADS.items():
            sides = compare(rounds, *case)
            for label, field in rows.items():
                today, release = ([getattr(each, field) for each in side] for side in sides)
                ratio = statistics.median(today) / statistics.median(release)
                print(line(label, spread(today), spread(release), f"{ratio:.2f}"), flush=True)


if __name__ == "__main__":
    main()
