"""Slow lines, freezes and blackouts on real sockets, for the tests and for the benchmark.

Each case has a network of its own, with four fast members and a fifth to which things happen. That
one is called the slow member, and is a neighbour of all four. A case asserts nothing about
delivery: it waits for a bounded time, and its `Outcome` says what happened.
"""

import json
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from .commands import Process, wait_for
from .shaped import ShapedNetwork

MIB = 1 << 20
_MEMBER = Path(__file__).with_name("member.py")
_SLOW_ROUND_TRIP_SECONDS = 0.1
# Copies that are still on their way when the last message arrives must be counted too.
_LINGER_SECONDS = 3


@dataclass
class Outcome:
    sent: dict[str, int] = field(default_factory=dict)
    """How many messages each author was told to send."""
    messages: dict[tuple[str, str], list[dict]] = field(default_factory=dict)
    """What each reader reported, by reader and author."""
    missed: int = 0
    dropped: list[str] = field(default_factory=list)
    """The links that ended although both ends were running and could reach each other."""
    warnings: list[str] = field(default_factory=list)
    flushes: list[bool | None] = field(default_factory=list)
    """The authors' answers, with None for one that did not come in time."""
    seconds: float | None = None
    """From the start of the case to its last delivery, if everything was delivered."""
    line_ratio: float | None = None
    """The IP bytes on the slow line, in the payload's direction, over the payload's bytes."""
    retransmitted_segments: int = 0
    sockets: str = ""
    """What `ss` said at the end about both ends of the slow member's links."""

    def faults(self):
        """Says who did not get an author's messages once and in order."""
        faults = []
        for (reader, author), messages in self.messages.items():
            numbers, sent = [message["number"] for message in messages], self.sent[author]
            if len(set(numbers)) != sent:
                faults.append(f"{reader} got {len(set(numbers))} of {author}'s {sent}")
            if numbers != sorted(set(numbers)):
                faults.append(f"{reader} got some of {author}'s twice or out of order")
        return faults

    def delays(self, is_wanted=lambda reader, author: True):
        return [
            message["at"] - message["due"]
            for pair, messages in self.messages.items()
            if is_wanted(*pair)
            for message in messages
        ]

    def fast_delays(self):
        return self.delays(lambda *pair: "slow" not in pair)

    def small_delays(self):
        """The second fast member is the one that sends small messages."""
        return self.delays(lambda *pair: pair == ("slow", "fast-2"))


class Member(Process):
    def __init__(self, name, host, python, retention, peers):
        program = [*python, str(_MEMBER)]
        arguments = f"{host.address}:0", retention, *peers
        super().__init__(*arguments, inside=host, program=program, flag=False, stderr=None)
        self.name = name
        self.host = host

    @property
    def id(self):
        return self.expect("listening")["id"]

    def tell(self, command, **arguments):
        self.type(json.dumps({"command": command, **arguments}) + "\n")

    def reported(self, event, **fields):
        self.drain()
        return self.events(event, **fields)


def _wait_up_to(seconds, condition):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.5)


def _output(host, *command):
    return subprocess.check_output([*host.prefix, *command], text=True, timeout=30)


def _retransmitted_segments(host):
    lines = _output(host, "cat", "/proc/net/snmp").splitlines()
    names, values = (line.split() for line in lines if line.startswith("Tcp:"))
    return int(values[names.index("RetransSegs")])


class Swarm(ExitStack):
    def __init__(self, congestion_control, python, started):
        super().__init__()
        self.fast = []
        self.slow = None
        self.outcome = Outcome()
        self._network = self.enter_context(ShapedNetwork(congestion_control))
        # Without -I, PYTHONPATH would put today's code in the place of another interpreter's.
        self._python = [python, "-I"] if python else [sys.executable]
        self._started = started
        self._began = time.monotonic()
        self._is_slow_cut_off = False

    @property
    def members(self):
        return [*self.fast, self.slow] if self.slow else self.fast

    def start(self, rate=None):
        self.start_fast()
        self.start_slow(rate)
        wait_for(lambda: all(len(m.neighbors()) == 4 for m in self.members), 60, steady=1)
        self.begin()

    def start_fast(self, retention=0):
        for number in range(1, 5):
            self.fast.append(self._add(f"fast-{number}", self._network.add_host(), retention))
        for index, member in enumerate(self.fast[1:], 1):
            self._link(member, self.fast[:index])

    def start_slow(self, rate, retention=0):
        host = self._network.add_host(rate, _SLOW_ROUND_TRIP_SECONDS)
        self.slow = self._add("slow", host, retention)
        self._link(self.slow, self.fast)

    def _add(self, name, host, retention):
        peers = [member.contact for member in self.fast[:1]]
        return self.enter_context(Member(name, host, self._python, retention, peers))

    def _link(self, member, others):
        wait_for(member.neighbors, 60)
        strangers = [other for other in others if other.id not in member.neighbors()]
        member.tell("join", peers=[other.contact for other in strangers])
        wait_for(lambda: {other.id for other in others} <= member.neighbors(), 60)

    def begin(self):
        """The clock starts, and so may the next case."""
        self._began = time.monotonic()
        self._started.set()

    def excuse_slow(self):
        """The case is about to silence the slow member, so its links may rightly be dropped."""
        self._is_slow_cut_off = True

    def stream(self, author, count, size, gap=0.0):
        """The author flushes after its last message."""
        self.outcome.sent[author.name] = count
        author.tell("stream", count=count, size=size, gap=gap)

    def note_flush(self, author, seconds=30, index=0):
        _wait_up_to(seconds, lambda: len(author.reported("flushed")) > index)
        answers = [line["answer"] for line in author.reported("flushed")]
        self.outcome.flushes.append(answers[index] if len(answers) > index else None)

    def wait_for_delivery(self, seconds):
        def has_all(reader):
            wanted = sum(n for name, n in self.outcome.sent.items() if name != reader.name)
            return len(reader.reported("message")) >= wanted

        _wait_up_to(seconds, lambda: all(map(has_all, self.members)))
        time.sleep(_LINGER_SECONDS)

    def conclude(self):
        outcome, names = self.outcome, {member.id: member.name for member in self.members}
        authors = [member for member in self.members if member.name in outcome.sent]
        for member in self.members:
            for author in authors:
                if author is not member:
                    messages = member.reported("message", author=author.id)
                    outcome.messages[member.name, author.name] = messages
            outcome.missed += sum(line["count"] for line in member.reported("missed"))
            outcome.warnings += [f"{member.name}: {w['text']}" for w in member.reported("warning")]
            for line in member.reported("neighbor_down"):
                peer, seconds = names[line["peer"]], line["at"] - self._began
                is_excused = self._is_slow_cut_off and "slow" in (member.name, peer)
                if seconds >= 0 and not is_excused:
                    drop = f"{member.name} lost {peer} at {seconds:.1f} s: {line['reason']}"
                    outcome.dropped.append(drop)
            outcome.retransmitted_segments += _retransmitted_segments(member.host)
            only = [] if member is self.slow else ["dst", self.slow.host.address]
            outcome.sockets += _output(member.host, "ss", "-tinH", *only)
        if all(len(lines) >= outcome.sent[pair[1]] for pair, lines in outcome.messages.items()):
            last = max(lines[-1]["at"] for lines in outcome.messages.values())
            outcome.seconds = last - self._began
        return outcome


def _patience_seconds(payload_bytes, rate):
    return 1.7 * 8 * payload_bytes / rate + 30


def transfer(swarm, rate, count, size, gap=0.0, *, is_up=False):
    swarm.start(rate)
    author, host = swarm.slow if is_up else swarm.fast[0], swarm.slow.host
    before = host.bytes_up if is_up else host.bytes_down
    swarm.stream(author, count, size, gap)
    swarm.wait_for_delivery(_patience_seconds(count * size, rate))
    after = host.bytes_up if is_up else host.bytes_down
    swarm.outcome.line_ratio = (after - before) / (count * size)
    swarm.note_flush(author)


def freeze(swarm):
    swarm.start()
    swarm.excuse_slow()
    swarm.slow.popen.send_signal(signal.SIGSTOP)
    swarm.stream(swarm.fast[0], 7200, 256, 1 / 400)
    time.sleep(18)
    swarm.slow.popen.send_signal(signal.SIGCONT)
    swarm.wait_for_delivery(45)
    swarm.note_flush(swarm.fast[0])


def blackout(swarm):
    """The first answer of `flush` is from within the blackout, and the second from after it."""
    swarm.start()
    swarm.excuse_slow()
    swarm.slow.host.blackout()
    swarm.stream(swarm.slow, 8, 100, 1)
    time.sleep(45)
    swarm.note_flush(swarm.slow, seconds=0)
    swarm.slow.host.blackout(False)
    swarm.wait_for_delivery(60)
    swarm.slow.tell("flush")
    swarm.note_flush(swarm.slow, index=1)


def block(swarm, *, is_reachable):
    swarm.start()
    swarm.excuse_slow()
    swarm.slow.host.blackout(not is_reachable)
    swarm.outcome.sent["slow"] = 1
    swarm.slow.tell("block_and_broadcast", seconds=12, size=100)
    swarm.slow.popen.stdin.close()
    assert swarm.slow.popen.wait(60) == 0
    swarm.wait_for_delivery(10)


def catch_up(swarm):
    """Each of the two messages needs 37 s on the line."""
    rate, count, size = 64e3, 2, 300_000
    swarm.start_fast(retention=3600)
    swarm.stream(swarm.fast[0], count, size)
    swarm.note_flush(swarm.fast[0])
    swarm.wait_for_delivery(30)
    swarm.begin()
    swarm.start_slow(rate, retention=3600)
    swarm.wait_for_delivery(_patience_seconds(count * size, rate))
    swarm.outcome.line_ratio = swarm.slow.host.bytes_down / (count * size)


def two_authors(swarm, rate):
    """The first author offers 200 kB/s for 40 s, and the second sends small messages beside it."""
    swarm.start(rate)
    loud, quiet, *_ = swarm.fast
    before, payload_bytes = swarm.slow.host.bytes_down, 400 * 20_000 + 200 * 100
    swarm.stream(loud, 400, 20_000, 0.1)
    swarm.stream(quiet, 200, 100, 0.2)
    swarm.wait_for_delivery(_patience_seconds(payload_bytes, 1e6))
    swarm.outcome.line_ratio = (swarm.slow.host.bytes_down - before) / payload_bytes
    swarm.note_flush(loud)
    swarm.note_flush(quiet)


def overtake(swarm):
    """Five small messages are sent while the large one is on the line."""
    swarm.start(256e3)
    loud, quiet, *_ = swarm.fast
    before = swarm.slow.host.bytes_down
    swarm.stream(loud, 1, MIB)
    time.sleep(4)
    swarm.stream(quiet, 5, 100, 4)
    swarm.wait_for_delivery(_patience_seconds(MIB, 256e3))
    swarm.outcome.line_ratio = (swarm.slow.host.bytes_down - before) / (MIB + 5 * 100)
    swarm.note_flush(loud)
    swarm.note_flush(quiet)


@dataclass(frozen=True)
class Case:
    title: str
    play: Callable[[Swarm], None]
    is_busy: bool = False
    """It needs the processor or measures short delays, so the next case waits for its end."""


# The cases start in this order, which has the longest first and the busy ones last.
CASES = {
    "long_wait": Case(
        "4 messages of 850 kB to 128 kbit/s", partial(transfer, rate=128e3, count=4, size=850_000)
    ),
    "overload": Case(
        "200 kB/s for 30 s to 256 kbit/s",
        partial(transfer, rate=256e3, count=300, size=20_000, gap=0.1),
    ),
    "catch_up": Case("Catch-up of 600 kB on 64 kbit/s", catch_up),
    "blackout": Case("A blackout of 45 s", blackout),
    "up_64k": Case(
        "400 kB from 64 kbit/s", partial(transfer, rate=64e3, count=1, size=400_000, is_up=True)
    ),
    "up_256k": Case(
        "1 MiB from 256 kbit/s", partial(transfer, rate=256e3, count=1, size=MIB, is_up=True)
    ),
    "down_256k": Case("1 MiB to 256 kbit/s", partial(transfer, rate=256e3, count=1, size=MIB)),
    "overtake": Case("Small messages beside 1 MiB to 256 kbit/s", overtake),
    "block_heard": Case("Blocks for 12 s, and leaves", partial(block, is_reachable=True)),
    "block_cut_off": Case("The same in a blackout", partial(block, is_reachable=False)),
    "freeze": Case("Frozen for 18 s under 400 messages a second", freeze, is_busy=True),
    "one_slow": Case("One of five on 1 Mbit/s", partial(two_authors, rate=1e6), is_busy=True),
    "none_slow": Case("The same with none slow", partial(two_authors, rate=None), is_busy=True),
}


def _play(case, congestion_control, python, started):
    with Swarm(congestion_control, python, started) as swarm:
        case.play(swarm)
        return swarm.conclude()


def play_side_by_side(names, congestion_control=None, python=None, on_done=None):
    """Returns a finished future of each case's `Outcome`, so that one error spoils no other case.

    Starting five interpreters is most of a case's work, so only one swarm starts at a time.
    """
    futures = {}
    with ThreadPoolExecutor(len(CASES)) as pool:
        for name, case in CASES.items():
            if name not in names:
                continue
            started = threading.Event()
            future = futures[name] = pool.submit(_play, case, congestion_control, python, started)
            future.add_done_callback(lambda _, started=started: started.set())
            if on_done:
                future.add_done_callback(partial(on_done, name))
            started.wait()
            if case.is_busy:
                future.exception()
    return futures
