"""Throughput and delay. Every receiver must get every message once, or the run fails.

All Python sides run the sender, the pacing and the check of `workers/load.py`, and the Rust peer
has the same in Rust. A side that would drop messages is held to a window, and so are we beside it.
"""

import functools
import statistics
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import psutil

from .programs import Worker
from .table import head, in_turn, line, number, spread

SMALL, LARGE = 256, 1 << 16


class Sample(NamedTuple):
    per_second: float
    processor_us: float
    """For each message, in all of the processes."""
    p50_ms: float
    p99_ms: float
    per_signature: float | None


class Group(ExitStack):
    """Processes of one kind, linked to each other. The first one sends."""

    def __init__(self, name, size=2, *options):
        super().__init__()
        self.progress = Path(self.enter_context(tempfile.TemporaryDirectory()), "progress")
        self.workers = [self.enter_context(Worker(name, "gossip", *options)) for _ in range(size)]

    def link(self):
        contacts = [worker.take("listening", 120)["contact"] for worker in self.workers]
        for place, worker in enumerate(self.workers[1:], 1):
            worker.tell("connect", *contacts[max(place - 2, 0) : place])
            worker.take("connected")
        return self

    def run(self, count, size=SMALL, per_second=0, window=0):
        """The time runs until the last receiver has all. The delays are the first receiver's."""
        sender, *receivers = self.workers
        self.progress.write_bytes(bytes(8 * len(receivers)))
        for slot, receiver in enumerate(receivers):
            receiver.tell("receive", count, self.progress, slot, int(per_second > 0))
            receiver.take("armed")
        used_before = self._processor_seconds()
        sender.tell("send", count, size, per_second, window, self.progress)
        reports = [receiver.take("received") for receiver in receivers]
        used = self._processor_seconds() - used_before
        seconds = (max(r["last_ns"] for r in reports) - sender.take("sent")["first_ns"]) / 1e9
        cuts = statistics.quantiles(reports[0]["delays_ns"] or [0, 0], n=100)
        signatures = reports[0].get("signatures")
        return Sample(
            count / seconds,
            1e6 * used / count,
            cuts[49] / 1e6,
            cuts[98] / 1e6,
            count / signatures if signatures else None,
        )

    def _processor_seconds(self):
        return sum(sum(psutil.Process(each.popen.pid).cpu_times()[:2]) for each in self.workers)


class Side(NamedTuple):
    program: tuple[str, ...]
    count: int
    """Of messages in a burst, so that it lasts for a second or more."""
    window: int = 0


OURS, ZENOH = "Ours", "Zenoh"
UNBOUNDED = {
    OURS: Side(("ours",), 300_000),
    ZENOH: Side(("Zenoh",), 300_000),
    "pyzmq with CURVE": Side(("pyzmq",), 300_000),
    "Bare trio TLS": Side(("bare trio TLS",), 20_000),
}
WINDOWED = {
    "iroh-gossip, window of 256": Side(("Rust",), 60_000, 256),
    "Ours, window of 256": Side(("ours",), 60_000, 256),
    "py-libp2p, window of 16": Side(("py-libp2p",), 1000, 16),
    "Ours, window of 16": Side(("ours",), 10_000, 16),
}
VARIANTS = {
    "Ours, with a history": Side(("ours", "history"), 60_000),
    "Ours, over iroh": Side(("ours", "iroh"), 100_000),
}


def _measure(rounds, processes, sides, loads):
    """For each load, the samples of each side. A load gives `run`'s arguments for a side."""
    with ExitStack() as stack:
        groups = {
            program: stack.enter_context(Group(program[0], processes, *program[1:]))
            for program in dict.fromkeys(side.program for side in sides.values())
        }
        for group in groups.values():
            group.link()
        time.sleep(3)  # Gossipsub builds its mesh at a heartbeat.
        for group in groups.values():
            group.run(20, per_second=100)
        return [
            in_turn(
                rounds,
                {
                    label: functools.partial(groups[side.program].run, *arguments)
                    for label, side in sides.items()
                    if (arguments := load(label, side))
                },
            )
            for load in loads
        ]


def _column(samples, field, scale=1):
    values = {label: [getattr(each, field) for each in its] for label, its in samples.items()}
    return {label: [scale * each for each in its] for label, its in values.items() if all(its)}


def _table(sides, columns):
    yield head("Side", *columns)
    for label in sides:
        yield line(label, *(spread(its[label]) if label in its else "" for its in columns.values()))
        if label == ZENOH:
            yield line("**Ours / Zenoh**", *map(_ratio, columns.values()))


def _ratio(column):
    if ZENOH not in column:
        return ""
    return f"**{number(statistics.median(column[OURS]) / statistics.median(column[ZENOH]))}**"


def bursts(rounds):
    sides = UNBOUNDED | WINDOWED | VARIANTS
    loads = (
        lambda label, side: (side.count, SMALL, 0, side.window),
        lambda label, side: label in UNBOUNDED and (5000, LARGE),
    )
    small, large = _measure(rounds, 2, sides, loads)
    columns = {
        "256-byte messages a second": _column(small, "per_second"),
        "Processor µs a message, both ends": _column(small, "processor_us"),
        "Messages for each signature": _column(small, "per_signature"),
        "64 KiB messages, MB a second": _column(large, "per_second", LARGE / 1e6),
    }
    yield from _table(sides, columns)


def steady(rounds):
    slowest = "py-libp2p"  # It cannot carry 2,000 a second.
    sides = UNBOUNDED | {"iroh-gossip": Side(("Rust",), 0), slowest: Side((slowest,), 0)}
    loads = (
        lambda label, side: (200, SMALL, 50),
        lambda label, side: label != slowest and (8000, SMALL, 2000),
    )
    light, heavy = _measure(rounds, 2, sides, loads)
    columns = {
        "At 50 a second: p50 ms": _column(light, "p50_ms"),
        "p99 ms": _column(light, "p99_ms"),
        "Messages for each signature": _column(light, "per_signature"),
        "At 2,000 a second: p50 ms": _column(heavy, "p50_ms"),
        "p99 ms there": _column(heavy, "p99_ms"),
        "Messages for each signature there": _column(heavy, "per_signature"),
        "Processor µs a message there": _column(heavy, "processor_us"),
    }
    yield from _table(sides, columns)


def swarm(rounds):
    sides = {OURS: UNBOUNDED[OURS]} | WINDOWED
    loads = [lambda label, side: (side.count // 6, SMALL, 0, side.window)]
    (samples,) = _measure(rounds, 10, sides, loads)
    columns = {"256-byte messages a second, to 9 receivers": _column(samples, "per_second")}
    yield from _table(sides, columns)
