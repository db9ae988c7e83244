"""Throughput and latency. Every receiver must get every message, or the run fails.

The bursts are unequal work. Our sender has no window, and signs up to 64 queued messages at once.
py-libp2p signs each message, iroh-gossip signs none, and both senders are held to a window.
"""

import functools
import statistics
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from .programs import Worker
from .table import SAME, in_turn, row, unequal_row

SMALL, LARGE = 256, 1 << 16
WINDOWS = {"py-libp2p": 16, "Rust": 256}
"""Both drop messages when a queue is full, so their senders stay this close to the receivers."""
_LIBP2P = f"py-libp2p, each signed, window of {WINDOWS['py-libp2p']}"
_RUST = f"iroh-gossip, unsigned, window of {WINDOWS['Rust']}"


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
    label = "Burst of 256-byte messages, a second, 2 processes"
    yield unequal_row(label, small["ours"], _LIBP2P, small["py-libp2p"])
    yield unequal_row(SAME, small["ours"], _RUST, small["Rust"])
    yield row(
        "That burst with history on", small["history"], "ours, off", small["ours"], at_least=0.5
    )
    yield row("That burst over iroh", small["iroh"])
    yield row("Burst of 64 KiB messages, MB a second", ours, "bare trio TLS", theirs, at_least=0.25)


def swarm(rounds):
    counts = {"ours": 20_000, "py-libp2p": 200, "Rust": 10_000}
    with ExitStack() as stack:
        groups = _start(stack, 10, _plain(*counts))
        rates = in_turn(
            rounds, {k: functools.partial(groups[k].rate, n) for k, n in counts.items()}
        )
    label = "Burst of 256-byte messages, a second, 10 processes"
    yield unequal_row(label, rates["ours"], _LIBP2P, rates["py-libp2p"])
    yield unequal_row(SAME, rates["ours"], _RUST, rates["Rust"])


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
        yield row(SAME, ms["ours"], "bare trio TLS", ms["bare trio TLS"])
        yield unequal_row(SAME, ms["ours"], "iroh-gossip, unsigned", ms["Rust"])
