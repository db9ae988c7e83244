"""Delay and completeness in a swarm of 30 on shaped links, beside Rust iroh-gossip.

    python -m simulations.benchmarks.shaped_swarm [--samples N] [--members N]

It needs root, iproute2, nftables and cargo, and takes about 6 minutes. Each member is a process on
a host of its own. This program paces the authors of both sides, and counts what each member got.
"""

import argparse
import math
import signal
import statistics
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from random import Random

import psutil

from tests.interop.build import build_peer
from tests.support.commands import Process
from tests.support.shaped import ShapedNetwork

from .peers.programs import PROGRAMS, Worker
from .peers.table import spread

SIDES = {
    "Ours": [sys.executable, Path(__file__).with_name("shaped_swarm_member.py")],
    "iroh-gossip": [*PROGRAMS["Rust"], "swarm"],
}
_LINK = {"up": 5e6, "down": 20e6, "loss": 0.0025}
_ROUND_TRIPS = (0.01, 0.04)
"""The range of a host's round trip to the core. A path has those of both its hosts."""
_PER_SECOND, _PAYLOAD_BYTES, _AUTHORS = 10, 256, 5
_WARM_UP_SECONDS, _STEADY_SECONDS, _STEADY_WAIT_SECONDS = 3, 8, 4
_FAULTY, _FAULT_SECONDS, _PAUSE_SECONDS, _FAULT_WAIT_SECONDS = 3, 14, 11, 6
"""The pause is longer than one of our links waits for a silent peer."""
_FAULTY_CASE = (
    f"{_AUTHORS} authors; {_FAULTY} others crash, and {_FAULTY} pause for {_PAUSE_SECONDS} s"
)

METHOD = f"""\
Authors send {_PER_SECOND} messages of {_PAYLOAD_BYTES} bytes a second in all. Each link carries \
{_LINK["down"] / 1e6:g} Mbit/s down and {_LINK["up"] / 1e6:g} up, and loses {_LINK["loss"]:.2%} of \
its packets each way. Round trips between members are {2000 * _ROUND_TRIPS[0]:g} to \
{2000 * _ROUND_TRIPS[1]:g} ms. Delays are of the messages that arrived.

The sides differ. Ours signs each message, checks it at each member, delivers each author's in \
order and keeps a list of members, over TLS on TCP. iroh-gossip signs nothing, keeps no order and \
no list, and runs over QUIC."""


class Member(Worker):
    def __init__(self, side, host):
        settings = {"program": SIDES[side], "inside": host, "flag": False, "stderr": None}
        Process.__init__(self, host.address, **settings)
        self.delays_ms = {}
        """By the message's number."""
        self.neighbors = 0


class Swarm(ExitStack):
    def __init__(self, network, hosts):
        super().__init__()
        self._network, self._hosts = network, hosts
        self._authors = []
        """Of each message, by its number."""
        self.members = []

    def form(self, side, random):
        """Each member joins through one earlier member, when the one before it has joined."""
        self.members = [self.enter_context(Member(side, host)) for host in self._hosts]
        contacts = [member.take("listening", 180)["contact"] for member in self.members]
        for number, member in enumerate(self.members[1:], 1):
            member.tell("join", random.choice(contacts[:number]))
            member.take("joined")

    def send(self, authors, seconds, signals=()):
        """The authors take turns. `signals` are each a second, a signal and some members."""
        first, started_at = len(self._authors), time.monotonic()
        for step in range(seconds * _PER_SECOND):
            time.sleep(max(started_at + step / _PER_SECOND - time.monotonic(), 0))
            for second, kind, members in signals:
                for member in members if step == second * _PER_SECOND else ():
                    member.popen.send_signal(kind)
            self._authors.append(author := authors[step % len(authors)])
            author.tell("send", first + step, _PAYLOAD_BYTES)
        return range(first, len(self._authors))

    def wait_for(self, members, numbers, seconds):
        deadline = time.monotonic() + seconds
        while members and time.monotonic() < deadline:
            time.sleep(0.5)
            for member in members:
                member.tell("report")
            for member in members:
                member.neighbors = (report := member.take("report"))["neighbors"]
                for number, delay_ns in report["received"]:
                    member.delays_ms.setdefault(number, delay_ns / 1e6)
            members = [each for each in members if None in self._delays([each], numbers)]

    def _delays(self, members, numbers):
        """One for each message that is owed to each member, and None if it has not come."""
        return [m.delays_ms.get(n) for m in members for n in numbers if self._authors[n] is not m]

    def delivered(self, members, numbers):
        delays = self._delays(members, numbers)
        return 100 * (1 - delays.count(None) / len(delays))

    def figures(self, members, numbers):
        delays = [delay for delay in self._delays(members, numbers) if delay is not None]
        percentiles = statistics.quantiles(delays, n=100) if len(delays) > 1 else [math.inf] * 99
        return {
            "Delay in ms, p50": percentiles[49],
            "Delay in ms, p99": percentiles[98],
            "Delivered, %": self.delivered(members, numbers),
        }

    def _processor_seconds(self):
        def seconds(popens):
            return sum(sum(psutil.Process(each.pid).cpu_times()[:2]) for each in popens)

        times = psutil.cpu_times()
        return {
            "members": seconds(m.popen for m in self.members),
            "shaping": seconds(self._network.forwarders),
            "whole machine": sum(times[:8]) - times.idle - times.iowait,
        }

    def send_and_meter(self, *arguments):
        before, started_at = self._processor_seconds(), time.monotonic()
        numbers = self.send(*arguments)
        after = self._processor_seconds()
        available = (time.monotonic() - started_at) * psutil.cpu_count()
        shares = {name: 100 * (after[name] - before[name]) / available for name in after}
        return numbers, {f"Processor, % of all cores: {name}": shares[name] for name in shares}

    def steady(self, authors):
        self.send(authors, _WARM_UP_SECONDS)
        before = sum(host.bytes_up for host in self._hosts)
        numbers, shares = self.send_and_meter(authors, _STEADY_SECONDS)
        sent_bytes = sum(host.bytes_up for host in self._hosts) - before
        self.wait_for(self.members, numbers, _STEADY_WAIT_SECONDS)
        owed = len(self._delays(self.members, numbers))
        return {
            **self.figures(self.members, numbers),
            "Bytes sent for each message and receiver": sent_bytes / owed,
            "Neighbours of a member, mean": statistics.mean(m.neighbors for m in self.members),
            **shares,
        }

    def faulty(self, authors, crashed, paused):
        signals = [
            (1, signal.SIGKILL, crashed),
            (1, signal.SIGSTOP, paused),
            (1 + _PAUSE_SECONDS, signal.SIGCONT, paused),
        ]
        numbers, shares = self.send_and_meter(authors, _FAULT_SECONDS, signals)
        others = [member for member in self.members if member not in crashed + paused]
        self.wait_for(others + paused, numbers, _FAULT_WAIT_SECONDS)
        return {
            **self.figures(others, numbers),
            "Delivered to the paused, %": self.delivered(paused, numbers),
            **shares,
        }


def sample(network, hosts, side, seed):
    """A new swarm. The seed picks the first contacts and the roles, alike for both sides."""
    with Swarm(network, hosts) as swarm:
        swarm.form(side, random := Random(seed))
        picked = random.sample(swarm.members, _AUTHORS + 2 * _FAULTY)
        authors, crashed, paused = picked[:_AUTHORS], picked[_AUTHORS:-_FAULTY], picked[-_FAULTY:]
        return {
            "One author": swarm.steady(authors[:1]),
            f"{_AUTHORS} authors": swarm.steady(authors),
            _FAULTY_CASE: swarm.faulty(authors, crashed, paused),
        }


def cell(measure, values):
    """A share that is nearly whole must not be rounded to 100."""
    if not measure.startswith("Delivered"):
        return spread(values)
    median, low, high = (f"{f(values):.2f}" for f in (statistics.median, min, max))
    return median if len(values) == 1 else f"{median} ({low} to {high})"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=3)
    parser.add_argument("--members", type=int, default=30)
    options = parser.parse_args()
    if options.members < (least := _AUTHORS + 2 * _FAULTY):
        parser.error(f"the roles need {least} members")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    build_peer()
    samples, random = {side: [] for side in SIDES}, Random(0)
    with ShapedNetwork("cubic") as network:
        round_trips = [random.uniform(*_ROUND_TRIPS) for _ in range(options.members)]
        hosts = [network.add_host(round_trip=seconds, **_LINK) for seconds in round_trips]
        for seed in range(options.samples):
            for side, taken in samples.items():
                print(f"{side}, sample {seed + 1}", file=sys.stderr)
                taken.append(sample(network, hosts, side, seed))
    print(f"| {options.members} members | Measure | {' | '.join(SIDES)} |\n|---|---|---|---|")
    for case, measures in samples["Ours"][0].items():
        for number, measure in enumerate(measures):
            cells = (cell(measure, [s[case][measure] for s in taken]) for taken in samples.values())
            print(f"| {'' if number else case} | {measure} | {' | '.join(cells)} |")
    print(f"\n{METHOD}")


if __name__ == "__main__":
    main()
