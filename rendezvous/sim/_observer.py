"""Watches a run from outside: writes the trace, and works out the metrics."""

import math
from collections import Counter
from dataclasses import dataclass

import trio

from ..actors import Merged
from ..events import (
    WE_MADE_ROOM,
    Event,
    JoinFailed,
    Lagged,
    Message,
    Missed,
    NeighborDown,
    NeighborUp,
    Status,
)
from ..swarm.feed import Reader
from ..topic import topic_parts
from ._audit import Audit, Life
from ._lists import Lists
from ._member import Member
from ._result import Metrics, percentile
from ._scenario import Expectation
from .trace import TraceEvent

NUMBER_BYTES = 8


@dataclass(slots=True)
class _Sent:
    at: float
    author: Life
    index: int
    """Its place among its author's."""
    readers: int = 0
    """One bit for each member that has read it."""


class Observer:
    def __init__(self, settle: float) -> None:
        self.members: list[Member] = []
        self.trace: list[TraceEvent] = []
        self.heal_from: float | None = None
        """When the network last came back, or the last group began to start."""
        self.starting = 0
        self._settle = settle
        self._numbers: dict[bytes, int] = {}
        self._sent: list[_Sent] = []
        self._audit = Audit()
        self._lists = Lists()
        self._lives: dict[Member, Life] = {}
        self._readers: dict[Member, Reader[Event]] = {}
        self._restarted_at: dict[Member, float] = {}
        """Of the members that have had no neighbour since."""
        self._rejoin_seconds: list[float] = []
        self._heal_seconds: float | None = None
        self._totals: Counter[str] = Counter()
        self._at_settle: Counter[str] | None = None if settle else Counter()

    def running(self) -> list[Member]:
        return [member for member in self.members if member.topic is not None]

    def note(self, member: Member | None, kind: str, *details: object) -> None:
        number = None if member is None else member.number
        self.trace.append((round(trio.current_time(), 3), number, kind, *details))

    def opened(self, member: Member) -> None:
        assert member.topic is not None
        self._numbers[member.topic.id] = member.number
        self._readers[member] = topic_parts(member.topic).swarm.inbox.events.reader()
        self._lives[member] = self._audit.begin(
            member.number, member.topic, trio.current_time(), self._lives.get(member)
        )
        self._lists.opened(member.topic)
        member.host.on_datagram_sent = self._count_datagram
        self.note(member, "start", member.group.name, member.topic.id.hex()[:16])

    def restarting(self, member: Member) -> None:
        if member in self._restarted_at:
            self._rejoin_seconds.append(math.inf)
        self._restarted_at[member] = trio.current_time()

    def closing(self, member: Member, how: str) -> None:
        """Take the last from a member that is about to stop."""
        self._read(member)
        self._audit.end(self._lives[member])
        self._totals.update(self._envelopes(member))
        assert member.topic is not None
        self._lists.closing(member.topic, how)
        member.topic = None
        self.note(member, how)

    def observe(self, member: Member, event: Event | Merged) -> None:
        if member.topic is None:
            return
        match event:
            case NeighborUp(peer):
                if member.first_peer_at is None:
                    member.first_peer_at = trio.current_time()
                if (restarted_at := self._restarted_at.pop(member, None)) is not None:
                    self._rejoin_seconds.append(trio.current_time() - restarted_at)
                self.note(member, "up", self._numbers.get(peer))
            case NeighborDown(peer, reason):
                self._totals["evictions"] += int(reason == WE_MADE_ROOM)
                self.note(member, "down", self._numbers.get(peer), reason)
            case JoinFailed(peer, reason):
                self.note(member, "join_failed", self._numbers.get(peer), reason)
            case Missed(author, count):
                self.note(member, "missed", self._numbers.get(author), count)
            case Status(state):
                self.note(member, "status", state.value)
            case Merged(rule, peers):
                self._totals["merge_joins"] += len(peers)
                self.note(member, "merge", rule, [self._numbers.get(peer.id) for peer in peers])

    def next_message(self, author: Member) -> int:
        life, now = self._lives[author], trio.current_time()
        self._sent.append(_Sent(now, life, self._audit.sent(life, now)))
        self.note(author, "send", len(self._sent) - 1)
        return len(self._sent) - 1

    def expect_healing(self) -> None:
        self.heal_from, self._heal_seconds = trio.current_time(), None

    def check_healed(self) -> None:
        is_open = self._heal_seconds is None and not self.starting
        if is_open and self.heal_from is not None and self.components() == 1:
            self._heal_seconds = trio.current_time() - self.heal_from

    def sample(self) -> None:
        for member in self.running():
            if member.topic is not None and not member.host.is_paused:
                self._read(member)
                self._audit.check_bounds(self._lives[member], member.topic)
        if self._at_settle is None and trio.current_time() >= self._settle:
            self._settle, self._at_settle = trio.current_time(), self._counts()
        totals = self._totals
        self.note(None, "sample", self.components(), totals["deliveries"], totals["dht_packets"])

    def components(self) -> int:
        """Connected parts of the running members. A link counts if both ends hold it."""
        views = (
            topic_parts(member.topic).swarm.links.views for member in self.members if member.topic
        )
        left = {view.me.id: view.active for view in views}
        count = 0
        while left:
            count += 1
            part = [left.popitem()]
            for id, view in part:
                part += [(peer, left.pop(peer)) for peer in view if id in left.get(peer, ())]
        return count

    def first_peer_times(self) -> list[float]:
        return [
            math.inf if member.first_peer_at is None else member.first_peer_at - member.started_at
            for member in self.members
            if member.group.measured and not (member.is_gone and member.first_peer_at is None)
        ]

    def states(self) -> dict[str, int]:
        return dict(Counter(m.topic.status.state.value for m in self.members if m.topic))

    def metrics(self, bans: int) -> Metrics:
        counts = Counter() if self._at_settle is None else self._counts() - self._at_settle
        minutes, times = (trio.current_time() - self._settle) / 60, self.first_peer_times()
        new_envelopes = counts["envelopes"] - counts["duplicates"]
        rejoins = self._rejoin_seconds + [math.inf] * len(self._restarted_at)
        values = {
            "components": self.components(),
            "first_peer_s.p50": percentile(times, 0.5),
            "first_peer_s.p95": percentile(times, 0.95),
            "rejoin_s.p95": percentile(rejoins, 0.95),
            "heal_s": self._heal_seconds,
            "delivery_ratio": self._delivery_ratio(),
            "missing_messages": self._missing_messages(),
            "missed_messages": self._audit.missed,
            "unaccounted_messages": self._audit.unaccounted(
                [self._lives[member] for member in self.running()]
            ),
            "repeated_deliveries": self._totals["repeats"],
            "copies_per_delivery": counts["envelopes"] / new_envelopes if new_envelopes else None,
            "merge_joins": counts["merge_joins"],
            "evictions": counts["evictions"],
            "dht_packets_per_min": counts["dht_packets"] / minutes if minutes > 0 else None,
            "bans": bans,
            **self._lists.metrics(),
        }
        return {name: value and round(value, 7) for name, value in values.items()}

    def breaches(self) -> list[str]:
        """Of the invariant that every scenario must keep. Call it once, at the end."""
        for member in self.running():
            self._read(member)
            self._audit.end(self._lives[member])
        return self._audit.breaches

    def judge(self, expected: Expectation, bans: int) -> str | None:
        """What was missed, if anything was."""
        when = f"at {trio.current_time():.0f} s"
        if expected.metric is None:
            states = [
                member.topic.status.state.value
                for member in self.members
                if member.topic and expected.group in (None, member.group.name)
            ]
            if set(states) == {expected.state}:
                return None
            found = ", ".join(sorted(set(states))) or "not running"
            return f"{when}, {expected.group or 'everyone'} should be {expected.state}, not {found}"
        value = self.metrics(bans)[expected.metric]
        if expected.at_least is not None and (value is None or value < expected.at_least):
            bound = f"at least {expected.at_least:g}"
        elif expected.at_most is not None and (value is None or value > expected.at_most):
            bound = f"at most {expected.at_most:g}"
        else:
            return None
        found = "has no value" if value is None else f"is {value:g}"
        return f"{when}, {expected.metric} should be {bound}, but {found}"

    def _missing_messages(self) -> int:
        everyone = sum(1 << member.number for member in self.running())
        return sum(
            (everyone & ~sent.readers & ~(1 << sent.author.number)).bit_count()
            for sent in self._sent
        )

    def _delivery_ratio(self) -> float | None:
        """Over the members that are still running, and the messages sent since each joined."""
        joins = sorted((m.first_peer_at or math.inf, m.number) for m in self.running())
        audience = wanted = delivered = 0
        for sent in self._sent:
            while joins and joins[0][0] <= sent.at:
                audience |= 1 << joins.pop(0)[1]
            if sent.at >= self._settle:
                others = audience & ~(1 << sent.author.number)
                wanted += others.bit_count()
                delivered += (others & sent.readers).bit_count()
        return delivered / wanted if wanted else None

    def _read(self, member: Member) -> None:
        reader, life = self._readers[member], self._lives[member]
        while reader.backlog():
            match reader.take():
                case Message(author=id) | Missed(author=id) if id not in self._numbers:
                    pass  # A rogue is owed nothing.
                case Message() as message:
                    sent = self._sent[int.from_bytes(message.payload[:NUMBER_BYTES])]
                    bit = 1 << member.number
                    self._totals["repeats" if sent.readers & bit else "deliveries"] += 1
                    sent.readers |= bit
                    self._audit.delivered(life, sent.author, sent.index, message)
                case Missed() as missed:
                    self._audit.told(life, missed)
                case Lagged():  # They count as not delivered, as they would for a user.
                    life.has_lagged = True

    def _counts(self) -> Counter[str]:
        counts = self._totals.copy()
        for member in self.running():
            counts.update(self._envelopes(member))
        return counts

    def _envelopes(self, member: Member) -> dict[str, int]:
        if member.topic is None:
            return {}
        envelopes, duplicates = topic_parts(member.topic).swarm.spreader.envelope_counts()
        return {"envelopes": envelopes, "duplicates": duplicates}

    def _count_datagram(self, data: bytes) -> None:
        if b"1:q3:get" in data or b"1:q3:put" in data:
            self._totals["dht_packets"] += 1
