"""Which of our own messages no other member is known to hold.

A numbered message is confirmed by the first neighbour whose note covers it. A message for
neighbours is confirmed when one of those that it was sent to has read it, and is lost when the
last of them has gone.
"""

import itertools
import logging
import math
from collections.abc import Callable

import trio

from .._base.tasks import Bell, Seldom
from ..gossip.buffer import STUCK_SECONDS
from ..gossip.runs import Run

_MAX_GAPS = 64
"""Beyond this, two gaps are joined, which can only make a confirmed message count as not."""
_RETURN_SECONDS = 10.0
"""How long a flush waits for a neighbour to come back. It covers the first five redials."""

_log = logging.getLogger(__name__)


class Confirmations:
    def __init__(self) -> None:
        self.changed = Bell()
        self.gaps: dict[Run, list[range]] = {}
        """The unconfirmed numbers of each of our runs, in order."""
        self.unread: dict[int, tuple[int, set[bytes]]] = {}
        """Each batch for neighbours, by its ticket: its messages, and who may yet read it."""
        self.lost = 0
        """All that we have given up on."""
        self._tickets = itertools.count()
        self._warning = Seldom()

    def __len__(self) -> int:
        numbered = sum(len(gap) for gaps in self.gaps.values() for gap in gaps)
        return numbered + sum(count for count, _ in self.unread.values())

    def sent(self, run: Run, first: int, end: int) -> None:
        gaps = self.gaps.setdefault(run, [])
        if gaps and (gaps[-1].stop == first or len(gaps) >= _MAX_GAPS):
            first = gaps.pop().start
        gaps.append(range(first, end))

    def held(self, run: Run, first: int, end: int) -> None:
        """Another member has these numbers."""
        if first < end and (gaps := self.gaps.pop(run, None)):
            below = (range(gap.start, min(gap.stop, first)) for gap in gaps)
            above = (range(max(gap.start, end), gap.stop) for gap in gaps)
            if rest := [gap for gap in (*below, *above) if gap]:
                self.gaps[run] = rest
        self.changed.ring()

    def first_on_offer(self, run: Run) -> int:
        """The lowest number that is unconfirmed and still in the buffer, or else the next."""
        gaps, first_held = self.gaps.get(run, ()), run.first_held
        return next((max(gap.start, first_held) for gap in gaps if gap.stop > first_held), run.next)

    async def wait(self, is_on_its_way: Callable[[Run, int], bool]) -> bool:
        """Wait until all that is sent by now is confirmed, or has no more hope of that."""
        goals, tickets = {run: run.next for run in self.gaps}, set(self.unread)
        moved_at, left, hopeless_since = trio.current_time(), len(self), math.inf
        while True:
            now = trio.current_time()
            goals = {run: end for run, end in goals.items() if self._has_gap_below(run, end)}
            tickets.intersection_update(self.unread)
            if len(self) < left:
                moved_at = now
            left, deadline = len(self), now
            if tickets or any(is_on_its_way(run, end) for run, end in goals.items()):
                hopeless_since, deadline = math.inf, moved_at + STUCK_SECONDS
            elif any(self.first_on_offer(run) < end for run, end in goals.items()):
                hopeless_since = min(hopeless_since, now)
                deadline = hopeless_since + _RETURN_SECONDS
            if now >= deadline:
                break
            await self.changed.wait(deadline)
        for run, end in goals.items():
            self._write_off(run, min(end, run.first_held))
        return not (goals or tickets)

    def _has_gap_below(self, run: Run, end: int) -> bool:
        return run in self.gaps and self.gaps[run][0].start < end

    def _write_off(self, run: Run, end: int) -> None:
        """Nobody will ever confirm the numbers below `end`."""
        before = len(self)
        self.held(run, 0, end)
        self._lose(before - len(self))

    def sent_to(self, recipients: set[bytes], count: int) -> int:
        self.unread[ticket := next(self._tickets)] = (count, recipients)
        return ticket

    def read(self, ticket: int, peer: bytes) -> None:
        if ticket in self.unread and peer in self.unread[ticket][1]:
            del self.unread[ticket]
            self.changed.ring()

    def neighbor_down(self, peer: bytes) -> None:
        for ticket, (count, recipients) in list(self.unread.items()):
            recipients.discard(peer)
            if not recipients:
                del self.unread[ticket]
                self._lose(count)
        self.changed.ring()

    def _lose(self, count: int) -> None:
        self.lost += count
        if count and self._warning.is_due():
            _log.warning("%d of our message(s) may have reached nobody", count)
