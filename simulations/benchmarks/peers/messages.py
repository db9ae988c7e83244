"""Throughput and latency. Every receiver must get every message, or the run fails."""

import functools
import statistics
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from .programs import Worker
from .table import in_turn, row

SMALL, LARGE = 256, 1 << 16
WINDOWS = {"py-libp2p": 16, "Rust": 256}
"""Both drop messages when a queue is full, so their senders stay this close to the receivers."""


class Group(ExitStack):
    """Processes of one kind, linked to each other. The first one sends."""

    def __init__(self, name, size=2, *options):
        super().__init__()
        self.window = WINDOWS.get(name, 0)
        self.progress = Path(self.enter_context(tempfile.TemporaryDirectory()), "progress")
        self.workers = [self.enter_context(Worker(name, "gossip", *options)) for _ in range(size)]

    def link(self):
        contacts = [worker.take("listening", 120)["contact"] for worker in self.workers]
        for number, worker in enumerate(self.workers[1:], 1):
            worker.tell("connect", *contacts[max(number - 2, 0) : number])
            worker.take("connected")
        return self

    def run(self, count, size=SMALL, per_second=0):
        """The seconds until the last receiver had all, and the first receiver's delays."""
        sender, *receivers = self.workers
        self.progress.write_bytes(bytes(8 * len(receivers)))
        for slot, receiver in enumerate(receivers):
            receiver.tell("receive", count, self.progress, slot)
            receiver.take("armed")
        sender.tell("send", count, size, per_second, self.window, self.progress)
        reports = [receiver.take("received") for receiver in receivers]
        first_ns = sender.take("sent")["first_ns"]
        return (max(r["last_ns"] for r in reports) - first_ns) / 1e9, reports[0]["delays_ns"]

    def rate(self, count, size=SMALL):
        return count / self.run(count, size)[0]


def _start(stack, size, kinds):
    groups = {label: stack.enter_context(Group(n, size, *o)) for label, (n, *o) in kinds.items()}
    for group in groups.values():
        group.link()
    time.sleep(3)  # Gossipsub builds its mesh at a heartbeat.
    for group in groups.values():
        group.run(20, per_second=100)
        group.run(100)
    return groups


def _plain(*names):
    return {name: (name,) for name in names}


def pair(rounds):
    kinds = _plain("ours", "py-libp2p", "Rust", "bare trio TLS")
    kinds |= {"history": ("ours", "history"), "iroh": ("ours", "iroh")}
    counts = {"ours": 100_000, "py-libp2p": 1000, "Rust": 50_000, "history": 60_000, "iroh": 60_000}
    with ExitStack() as stack:
        groups = _start(stack, 2, kinds)
        small = in_turn(
            rounds, {k: functools.partial(groups[k].rate, n) for k, n in counts.items()}
        )
        large = in_turn(
            rounds,
            {k: functools.partial(groups[k].rate, 4000, LARGE) for k in ("ours", "bare trio TLS")},
        )
    ours, theirs = ([rate * LARGE / 1e6 for rate in rates] for rates in large.values())
    label, libp2p = "256-byte messages a second, 2 processes", ("py-libp2p", small["py-libp2p"])
    yield row(label, small["ours"], *libp2p, at_least=30)
    yield row("The same", small["ours"], "Rust iroh-gossip", small["Rust"])
    yield row("With history on", small["history"], "ours, off", small["ours"], at_least=0.5)
    yield row("Over iroh", small["iroh"], *libp2p, at_least=10)
    yield row("64 KiB messages, MB a second", ours, "bare trio TLS", theirs, at_least=0.25)


def swarm(rounds):
    counts = {"ours": 20_000, "py-libp2p": 200, "Rust": 10_000}
    with ExitStack() as stack:
        groups = _start(stack, 10, _plain(*counts))
        rates = in_turn(
            rounds, {k: functools.partial(groups[k].rate, n) for k, n in counts.items()}
        )
    label = "256-byte messages a second, 10 processes"
    yield row(label, rates["ours"], "py-libp2p", rates["py-libp2p"], at_least=20)
    yield row("The same", rates["ours"], "Rust iroh-gossip", rates["Rust"])


def latency(rounds):
    with ExitStack() as stack:
        groups = _start(stack, 2, _plain("ours", "py-libp2p", "bare trio TLS", "Rust"))
        runs = in_turn(
            rounds, {k: functools.partial(g.run, 200, SMALL, 50) for k, g in groups.items()}
        )
    for percent in (50, 99):
        ms = {
            name: [statistics.quantiles(delays, n=100)[percent - 1] / 1e6 for _, delays in results]
            for name, results in runs.items()
        }
        label = f"One-way ms at 50 messages a second, p{percent}"
        yield row(label, ms["ours"], "py-libp2p", ms["py-libp2p"], at_most=0.333)
        yield row("The same", ms["ours"], "bare trio TLS", ms["bare trio TLS"])
        yield row("The same", ms["ours"], "Rust iroh-gossip", ms["Rust"])
