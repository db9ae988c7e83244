"""What we know of each author's run: how far we are, how far each neighbour is, and its batches.

We account for a run's messages in order, from `start` up to `next`. Each was either accepted or
skipped. `start` is the first that was said after we opened the topic.
"""

import bisect
import math
import operator
from collections import deque
from dataclasses import dataclass, field

from .run_messages import MAX_MARKS

_BAND = 1.2
"""Marks whose ages differ by less than this factor are thinned to the last. A month has 106."""
_DOUBT_SECONDS = (0, 0.25, 1, 4, 16)
"""A newcomer may know that it opened a little earlier than we think, so these are exact."""
_END = operator.attrgetter("end")
_SAID_AT = operator.attrgetter("said_at")


@dataclass(slots=True, eq=False)
class Held:
    """A batch in the buffer."""

    first: int
    end: int
    content: bytes
    said_at: float
    """When its author sent it, on our monotonic clock. Each hop's delay makes that a bit late."""
    turn: bytes = b""
    turn_until: float = -math.inf
    """The neighbour that last got it over a full link, and until when others wait for that."""


@dataclass(slots=True)
class Claim:
    """What a neighbour has said of one run."""

    next: int = 0
    noted: int = 0
    """The `next` of its latest note. Its other messages do not say what it has skipped."""
    first: int = 0
    lacks_until: int = 0
    """Asked for our next number, it could offer only this one."""
    moved_at: float = -math.inf
    is_stuck: bool = False
    """Whether it has stood still for so long that we keep nothing for it."""
    asks_at: int | None = None
    """It wants a note as soon as we reach this number."""


@dataclass(slots=True, eq=False)
class Hole:
    """Numbers that we have skipped, and that catch-up may yet bring."""

    numbers: range
    lacking: int


@dataclass(slots=True, eq=False)
class Run:
    id: bytes
    is_ours: bool
    not_before_ms: int
    """Batches that were signed by then may be replays of a run that we have forgotten."""
    is_placed: bool = False
    """Whether `start` is known."""
    start: int = 0
    next: int = 0
    unbroken_from: int = 0
    proof: bytes = b""
    first_stamp: int = 0
    last_stamp: int = -1
    last_sent_ms: int = 0
    """These three are of the batches that we have accepted."""
    marks: list[tuple[int, float]] = field(default_factory=list)
    """Numbers that it has reached, each with the time. Old ones lie further apart."""
    said_at: float = -math.inf
    """The time of the last mark."""
    claims: dict[bytes, Claim] = field(default_factory=dict)
    batches: deque[Held] = field(default_factory=deque)
    holes: list[Hole] = field(default_factory=list)
    """Those that have not been reported as missed yet."""
    held_bytes: int = 0
    overdue: int = 0
    """How many of the first batches are kept only because a neighbour is behind."""

    @property
    def first_held(self) -> int:
        return self.batches[0].first if self.batches else self.next

    def claim_of(self, peer: bytes) -> Claim:
        if (claim := self.claims.get(peer)) is None:
            claim = self.claims[peer] = Claim()
        return claim

    def hear(self, peer: bytes, next: int, now: float) -> Claim:
        claim = self.claim_of(peer)
        if next > claim.next:
            claim.next, claim.moved_at, claim.is_stuck = next, now, False
        return claim

    def batch_from(self, number: int) -> Held | None:
        """The batch that holds `number`, or else the first one after it."""
        batches = self.batches
        if not batches or batches[-1].end <= number:
            return None
        if batches[-1].first <= number:
            return batches[-1]
        return batches[bisect.bisect_right(batches, number, key=_END)]

    def catch_up(self, number: int) -> bool:
        """Catch-up has brought a message. False if it has been reported as missed."""
        for hole in self.holes:
            if number in hole.numbers:
                hole.lacking -= 1
                return True
        return not self.start <= number < self.next

    def reach(self, number: int, said_at: float) -> None:
        marks = self.marks
        if not marks or number > marks[-1][0]:
            self.said_at = newest = max(said_at, self.said_at)
            marks.append((number, newest))
            if len(marks) >= MAX_MARKS:
                bands = {int(math.log(1 + 100 * (newest - at), _BAND)): (n, at) for n, at in marks}
                self.marks = list(bands.values())[-(MAX_MARKS * 3 // 4) :]

    def marks_until(self, moment: float) -> list[tuple[int, float]]:
        """Those before `moment`. The last is exact if we hold the batches, and else may be low."""
        marks = {number: at for number, at in self.marks if at < moment}
        for seconds in _DOUBT_SECONDS:
            if at := bisect.bisect_left(self.batches, moment - seconds, key=_SAID_AT):
                marks.setdefault(self.batches[at - 1].end, self.batches[at - 1].said_at)
        return sorted(marks.items())[-MAX_MARKS:]
