"""What we tell and send to one neighbour.

It is told how far we are with each run, and is sent the runs that it asks for. Each of those is a
cursor in the buffer, so a slow neighbour has no queue. Its link asks for the next frame whenever
it has room, and the runs take turns.

If our own uplink is what is slow, two copies of a batch would each take twice as long. So unless
one of our links is known to be fast, those that meet a queue get a batch one after the other.
Usually the rest then take it from the first.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

from .buffer import Buffer
from .run_messages import MAX_AGE_MS, RUN_BYTES, Jump, Note, Notes, Piece, Want
from .runs import Held, Run
from .settings import GossipConfig

_IDLE_NOTE_SECONDS = 2.0
"""A neighbour that already has a batch needs our note only to free its buffer."""
_NOTE_SHARE = 1 / 16
"""Of the buffer. However fast batches come, no more than this passes without a note."""
_SMALL_BYTES = 1024
"""The latest batch of a run never waits its turn if it is no larger."""
_TURN_SECONDS = 2.0
"""After a copy has left: time for its taker to tell the others, and for them to tell us."""
_MAX_PARTIAL = 8
"""Batches that are partly sent. The neighbour has to keep each."""
_MAX_LAST_NOTES = 64
_NOTE_BYTES = RUN_BYTES + 8


class Gauge(Protocol):
    """What a link knows of itself."""

    round_trip: float
    is_slow: bool
    is_fast: bool

    def is_queueing(self, now: float) -> bool: ...


Recall = Callable[[Run, int], Held | None]
"""From the history: the batch with that number, or else the first after it."""


@dataclass(slots=True)
class _Cursor:
    handle: int
    number: int
    offset: int
    held: Held | None = None
    """The batch that is being sent. It is finished even if the buffer drops it."""


class Supply:
    def __init__(
        self,
        peer: bytes,
        gauge: Gauge,
        buffer: Buffer,
        all_supplies: Mapping[bytes, "Supply"],
        recall: Recall | None,
        config: GossipConfig,
    ) -> None:
        self.peer = peer
        self.gauge = gauge
        self.cursors: dict[Run, _Cursor] = {}
        self.notes_at = math.inf
        self._buffer = buffer
        self._all = all_supplies
        self._recall = recall
        self._config = config
        self._owed: dict[Run, None] = {}
        """The runs whose cursors are behind us, in the order of their turns."""
        self._partial: set[Run] = set()
        self._untold: dict[Run, bool] = {}
        """The runs that need a note, each with whether it is a question."""
        self._untold_bytes = 0
        self._noted_at = -math.inf
        self._told_slow = False

    def has_work(self, now: float) -> bool:
        return bool(self._owed) or now >= self.notes_at

    def concerns(self, run: Run, now: float) -> bool:
        """A newcomer is told of recent runs too, since a member behind it may have missed them."""
        if run.is_ours or self.peer in run.claims:
            return run.is_placed
        since = min(self._buffer.listening_since[self.peer], now - self._config.cache_retention)
        return run.said_at >= since

    def tell(self, run: Run, at: float, *, is_question: bool = False) -> None:
        self._untold[run] = is_question or self._untold.get(run, False)
        if at < self.notes_at:
            self.notes_at = at

    def moved(self, run: Run, size: int, now: float) -> None:
        """We are further with a run, by a batch of `size` bytes or by a jump."""
        if not self.concerns(run, now):
            return
        claim = run.claims.get(self.peer)
        self._untold_bytes += size
        if (cursor := self.cursors.get(run)) is not None and cursor.number < run.next:
            self._owed[run] = None
        if claim is not None and claim.asks_at is not None and claim.asks_at <= run.next:
            claim.asks_at = None
            self.tell(run, now)
        elif self._untold_bytes > self._config.cache_bytes * _NOTE_SHARE:
            self.tell(run, now)
        elif claim is not None and claim.next >= run.next and not run.id.startswith(self.peer):
            self.tell(run, now + _IDLE_NOTE_SECONDS)
        elif run in self._owed:  # Its next piece will most likely say it first.
            self.tell(run, now + self._config.graft_timeout / 2)
        else:
            self.tell(run, max(now, self._noted_at + self._config.dispatch_delay))

    def want(self, run: Run, want: Want, now: float, *, at_most: int) -> Jump | None:
        """Returns where a newcomer starts, which is no later than `at_most`."""
        self.stop(run)
        jump, number, offset = None, want.number, want.offset
        if number is None:
            since = self._buffer.listening_since[self.peer] + want.offset / 1000
            marks = run.marks_until(since)
            number, offset = min(marks[-1][0] if marks else 0, at_most), 0
            jump = _jump(run, want.handle, number, marks, now)
        run.hear(self.peer, number, now)
        self.cursors[run] = _Cursor(want.handle, number, offset)
        if number < run.next:
            self._owed[run] = None
        return jump

    def stop(self, run: Run) -> None:
        self.cursors.pop(run, None)
        self._owed.pop(run, None)
        self._partial.discard(run)

    def forget(self, run: Run) -> None:
        self.stop(run)
        self._untold.pop(run, None)

    def next_message(self, limit: int, now: float) -> Notes | Piece | Jump | None:
        """With about `limit` bytes at most. None if there is nothing to send just now."""
        if now >= self.notes_at or self.gauge.is_slow != self._told_slow:
            return self._notes(limit, now)
        for run in self._owed:
            if (message := self._serve(run, limit, now)) is not None:
                del self._owed[run]
                if self.cursors[run].number < run.next:
                    self._owed[run] = None
                return message
        return None

    def last_notes(self) -> Notes:
        """For when we leave: how far we came with the neighbour's own runs."""
        own = [run for run in self._untold if run.id.startswith(self.peer)]
        return Notes(self._told_slow, [self._note(run, False) for run in own[:_MAX_LAST_NOTES]])

    def _note(self, run: Run, is_question: bool) -> Note:
        first = 0 if self._recall is not None else run.first_held
        return Note(run.id, run.next, first, run.unbroken_from, is_question)

    def _notes(self, limit: int, now: float) -> Notes:
        notes: list[Note] = []
        while self._untold and len(notes) < min(limit // _NOTE_BYTES, 0xFFFF):
            is_question = self._untold.pop(run := next(iter(self._untold)))
            notes.append(self._note(run, is_question))
        if not self._untold:
            self.notes_at, self._noted_at, self._untold_bytes = math.inf, now, 0
        self._told_slow = self.gauge.is_slow
        return Notes(self._told_slow, notes)

    def _serve(self, run: Run, limit: int, now: float) -> Piece | Jump | None:
        cursor = self.cursors[run]
        is_crowded = run not in self._partial and len(self._partial) >= _MAX_PARTIAL
        if is_crowded and cursor.number < run.first_held:  # The history is too slow to ask in vain.
            return None
        if (held := cursor.held or self._find(run, cursor)) is None:
            cursor.number, cursor.offset = run.next, 0
            return _jump(run, cursor.handle, run.next, run.marks, now)
        size, start = len(held.content), cursor.offset
        # A short tail is not worth a frame of its own.
        end = size if size - start <= limit + limit // 8 else start + limit
        if end < size and is_crowded:
            return None
        if not self._take_turn(run, held, now):
            cursor.held = held
            return None
        if end < size:
            cursor.held, cursor.offset = held, end
            self._partial.add(run)
        else:
            cursor.held, cursor.number, cursor.offset = None, held.end, 0
            self._partial.discard(run)
        if self._untold.get(run) is False and not run.id.startswith(self.peer):
            del self._untold[run]
            if not self._untold:
                self.notes_at, self._untold_bytes = math.inf, 0
        place, age_ms = (held.first, held.end, run.next), _age_ms(held.said_at, now)
        data = held.content[start:end]
        return Piece(cursor.handle, *place, age_ms, size, start, data)

    def _find(self, run: Run, cursor: _Cursor) -> Held | None:
        held = run.batch_from(cursor.number)
        if self._recall is not None and (held is None or held.first > cursor.number):
            stored = self._recall(run, cursor.number)
            if stored is not None and stored.end <= run.next:
                held = stored if held is None or stored.first < held.first else held
        if held is not None and (held.first > cursor.number or cursor.offset >= len(held.content)):
            cursor.offset = 0
        return held

    def _take_turn(self, run: Run, held: Held, now: float) -> bool:
        """Whether we may send a piece of this batch now."""
        if len(held.content) <= _SMALL_BYTES and held.end == run.next:
            return True
        if not self.gauge.is_queueing(now) or any(
            each.gauge.is_fast for each in self._all.values()
        ):
            return True
        if held.turn != self.peer and (holder := self._all.get(held.turn)) is not None:
            cursor = holder.cursors.get(run)
            if now < held.turn_until or (cursor is not None and cursor.held is held):
                return False
        held.turn, held.turn_until = self.peer, now + _TURN_SECONDS + self.gauge.round_trip
        return True


def _age_ms(moment: float, now: float) -> int:
    return min(max(int((now - moment) * 1000), 0), MAX_AGE_MS)


def _jump(run: Run, handle: int, number: int, marks: list[tuple[int, float]], now: float) -> Jump:
    ages = [(reached, _age_ms(at, now)) for reached, at in marks if reached <= number]
    return Jump(handle, number, ages, run.proof if number else b"")
