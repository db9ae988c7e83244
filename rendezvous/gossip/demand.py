"""From whom we take each run, as in Scuttlebutt's epidemic broadcast trees.

We ask one neighbour, the source, for all of a run from our next number on. The others only tell us
how far they are. So each message comes once and in order, and each run has a tree of its own.

- We change the source if it lags behind another neighbour, if its link is slow and another's is
  not known to be, or if it has what we lack and sends nothing. A batch goes on where it broke off.
- If nobody can supply our next number, that is a hole. Later messages wait in the neighbours'
  buffers while new neighbours get a chance. We then ask everyone once more, and skip the hole.
- We never skip on a neighbour's word alone. The owner checks a later batch, or a proof.
- A run whose batches fill our buffer has no source until there is room.

Messages and the time go in. What is to be sent is left in `sends`.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from .buffer import Buffer
from .run_messages import Jump, Piece, Stop, Want
from .runs import Claim, Held, Run
from .settings import GossipConfig
from .supply import Supply

_STALL_SECONDS = 1.0
"""Longer than a source takes to resend a lost packet. It doubles with each change in vain."""
_SILENT_SECONDS = 30.0
"""A source that claims our next number and sends nothing for so long is taken to lack it."""
_HOLE_SECONDS = 5.0
"""Enough for a node that is back from a split to fill its view."""
_LONGEST_HOLE_SECONDS = 30.0
_SKIPPING_SECONDS = 10.0
"""A hole so soon after another shows that we are too slow, and that no neighbour will have it."""
_TICK_SECONDS = 0.02
"""Each tick looks at every run that is behind, so ticks are no closer than this."""
_MAX_PARTIAL = 64


@dataclass(slots=True)
class _Partial:
    first: int
    size: int
    data: bytearray = field(default_factory=bytearray)
    senders: set[bytes] = field(default_factory=set)


@dataclass(slots=True)
class _Pull:
    source: bytes | None = None
    handle: int = 0
    previous_handle: int = 0
    """What is still on its way from the last source is taken too, where it fits."""
    progress_at: float = 0.0
    changes: int = 0
    """Of source, since the last progress."""
    awaited: int = 0
    awaited_since: float = 0.0
    """A neighbour has claimed the number `awaited` since then."""
    rests_until: float = -math.inf
    hole_since: float | None = None
    has_asked_twice: bool = False
    skips_until: float = -math.inf


class Arrival(NamedTuple):
    """A whole batch that is next in its run, or that ends a hole. Nobody has checked it."""

    run: Run
    held: Held
    has_one_sender: bool


class Demand:
    def __init__(
        self, buffer: Buffer, supplies: Mapping[bytes, Supply], config: GossipConfig
    ) -> None:
        self.sends: list[tuple[bytes, Want | Stop]] = []
        self.deadline = math.inf
        self.batches = 0
        self.duplicates = 0
        self._buffer = buffer
        self._supplies = supplies
        self._config = config
        self._slow: set[bytes] = set()
        """The neighbours that have found their links to us slow."""
        self._pulls: dict[Run, _Pull] = {}
        self._requests: dict[int, tuple[Run, bytes]] = {}
        self._handles = itertools.count(1)
        self._partial: dict[Run, _Partial] = {}
        self._due: dict[Run, float] = {}
        self._waiting: dict[Run, None] = {}

    def hear_speed(self, peer: bytes, is_slow: bool, now: float) -> None:
        if is_slow != (peer in self._slow):
            self._slow ^= {peer}
            for run in list(self._due):
                self.review(run, now)

    def on_piece(self, peer: bytes, piece: Piece, now: float) -> Arrival | None:
        if (run := self._requested(peer, piece.handle)) is None or not run.is_placed:
            self._count_duplicate(piece)
            return None
        run.hear(peer, piece.next, now)
        pull, partial = self._pulls[run], self._partial.get(run)
        if piece.end <= run.next:
            self._count_duplicate(piece)
            return None
        is_current = piece.handle == pull.handle
        if partial is None or (partial.first, partial.size) != (piece.first, piece.size):
            if piece.first > run.next and not self._may_skip(run, peer, piece, piece.first, now):
                return None
            if partial is not None and not is_current:
                return None
            self._partial.pop(run, None)
            partial = None
        have = len(partial.data) if partial else 0
        if piece.offset > have or self._buffer.is_overfull(run):
            if is_current:
                self._end_request(run, pull)
                self.review(run, now)
            return None
        pull.progress_at, pull.changes = now, 0
        content, has_one_sender = piece.data, True
        if len(content) < piece.size:
            partial = partial or self._begin_partial(run, piece)
            partial.data += piece.data[have - piece.offset :]
            partial.senders.add(peer)
            if len(partial.data) < piece.size:
                if run not in self._due:
                    self.review(run, now)
                return None
            content, has_one_sender = bytes(partial.data), len(partial.senders) == 1
        self._partial.pop(run, None)
        self.batches += 1
        held = Held(piece.first, piece.end, content, now - piece.age_ms / 1000)
        return Arrival(run, held, has_one_sender)

    def on_jump(self, peer: bytes, jump: Jump, now: float) -> Run | None:
        """Returns the run if it should go to that number, once the proof has been checked."""
        if (run := self._requested(peer, jump.handle)) is None:
            return None
        run.hear(peer, jump.number, now)
        if not run.is_placed:
            return run
        if jump.number > run.next:
            return run if self._may_skip(run, peer, jump, jump.number, now) else None
        return None

    def on_forgot(self, peer: bytes, run: Run, now: float) -> None:
        if (pull := self._pulls.get(run)) is not None and pull.source == peer:
            run.claims.pop(peer, None)
            self._end_request(run, pull)
            self.review(run, now)

    def moved(self, run: Run, now: float, *, has_skipped: bool) -> None:
        """The owner has moved a run on."""
        pull = self._pulls[run]
        pull.progress_at, pull.changes = now, 0
        pull.hole_since, pull.has_asked_twice = None, False
        if has_skipped:
            pull.skips_until = now + _SKIPPING_SECONDS
            self._partial.pop(run, None)
        self.review(run, now)

    def ask_again(self, run: Run, now: float) -> None:
        """What the source is sending does not go on from where we are."""
        self._end_request(run, self._pulls[run])
        self.review(run, now)

    def resume(self, now: float) -> None:
        """The buffer may have room again."""
        for run in [run for run in self._waiting if not self._buffer.must_wait(run)]:
            del self._waiting[run]
            self.review(run, now)

    def neighbor_down(self, peer: bytes, now: float) -> None:
        self._slow.discard(peer)
        for run, pull in self._pulls.items():
            if pull.source == peer:
                pull.source = None
            if pull.source is None or run in self._due:
                self.review(run, now)

    def forget(self, run: Run) -> None:
        if (pull := self._pulls.pop(run, None)) is not None:
            self._end_request(run, pull)
            self._requests.pop(pull.previous_handle, None)
        for table in (self._partial, self._due, self._waiting, self._buffer.lagging):
            table.pop(run, None)

    def tick(self, now: float) -> None:
        if now >= self.deadline:
            for run in [run for run, due_at in self._due.items() if due_at <= now]:
                self.review(run, now)
            self.deadline = max(min(self._due.values(), default=math.inf), now + _TICK_SECONDS)

    def review(self, run: Run, now: float) -> None:
        """Look at a run again, because we or a neighbour have moved, or time has passed."""
        if run.is_ours:
            return
        if (pull := self._pulls.get(run)) is None:
            pull = self._pulls[run] = _Pull()
        self._due.pop(run, None)
        self._buffer.lagging[run] = None
        if self._buffer.must_wait(run):
            self._waiting[run] = None
            self._end_request(run, pull)
            return
        next = run.next if run.is_placed else -1
        if not (ahead := {peer: c for peer, c in run.claims.items() if c.next > next}):
            del self._buffer.lagging[run]
            return
        if able := [peer for peer, claim in ahead.items() if _offers_from(claim) <= run.next]:
            self._choose(run, pull, able, now)
        elif run.is_placed:
            del self._buffer.lagging[run]
            self._face_hole(run, pull, ahead, now)
        else:
            self._choose(run, pull, list(ahead), now)

    def _choose(self, run: Run, pull: _Pull, able: list[bytes], now: float) -> None:
        source, config = pull.source, self._config
        if source is None:
            if now < pull.rests_until:
                self._review_at(run, pull.rests_until)
            else:
                self._ask(run, pull, min(able, key=self._rank), now)
            return
        if pull.awaited <= run.next and run.is_placed:
            pull.awaited = max(run.claims[peer].next for peer in able)
            pull.awaited_since = now
        others = [peer for peer in able if peer != source]
        best = min(others, key=self._rank) if others else None
        round_trip = self._supplies[source].gauge.round_trip
        lags_at = pull.awaited_since + min(
            config.graft_timeout + round_trip, config.max_graft_timeout
        )
        quiet_since = max(pull.progress_at, pull.awaited_since)
        if best is None:
            due_at = quiet_since + _SILENT_SECONDS
        elif source not in able:
            # A slow neighbour's head start is no use to us, while the source keeps coming on.
            is_worse = best in self._slow and source not in self._slow
            due_at = quiet_since + config.max_graft_timeout if is_worse else lags_at
        elif source in self._slow and best not in self._slow:
            due_at = lags_at
        else:
            patience = (_STALL_SECONDS + 2 * round_trip) * 2 ** min(pull.changes, 5)
            due_at = quiet_since + min(patience, _SILENT_SECONDS)
        if now < due_at:
            self._review_at(run, due_at)
        elif best is None or now >= quiet_since + _SILENT_SECONDS:
            self._give_up_on_source(run, pull, source, now)
        elif (
            source in self._slow
            and run in self._partial
            and now < pull.progress_at + _STALL_SECONDS
        ):
            # If the slow line is ours, what is on its way would otherwise cross it twice.
            pull.rests_until = now + _STALL_SECONDS
            self._end_request(run, pull)
            self._review_at(run, pull.rests_until)
        else:
            self._ask(run, pull, best, now)

    def _give_up_on_source(self, run: Run, pull: _Pull, source: bytes, now: float) -> None:
        claim = run.claim_of(source)
        claim.lacks_until = claim.next
        if not run.is_placed:
            del run.claims[source]
        self._end_request(run, pull)
        self.review(run, now)

    def _face_hole(self, run: Run, pull: _Pull, ahead: Mapping[bytes, Claim], now: float) -> None:
        if pull.hole_since is None:
            pull.hole_since = now
        is_skipping, silent_at = now < pull.skips_until, pull.progress_at + _SILENT_SECONDS
        if pull.source in ahead and (is_skipping or run in self._partial) and now < silent_at:
            self._review_at(run, silent_at)
        elif not (is_skipping or pull.has_asked_twice):
            # A neighbour that is on its way up to our number may yet bring it.
            moves = [c.moved_at for peer, c in run.claims.items() if peer not in ahead]
            due_at = max([pull.hole_since, *moves]) + _HOLE_SECONDS
            if now < (due_at := min(due_at, pull.hole_since + _LONGEST_HOLE_SECONDS)):
                self._review_at(run, due_at)
                return
            pull.has_asked_twice = True
            for claim in ahead.values():
                claim.lacks_until = 0
            self.review(run, now)
        else:
            others = [peer for peer in ahead if peer != pull.source] or list(ahead)
            nearest = min(others, key=lambda peer: (_offers_from(ahead[peer]), self._rank(peer)))
            pull.skips_until = now + _SKIPPING_SECONDS
            self._ask(run, pull, nearest, now)

    def _may_skip(
        self, run: Run, peer: bytes, answer: Piece | Jump, number: int, now: float
    ) -> bool:
        """A neighbour that was asked for our next number has nothing before `number`."""
        pull = self._pulls[run]
        if answer.handle != pull.handle:
            return False
        run.claim_of(peer).lacks_until = number
        if now < pull.skips_until:
            return True
        self._end_request(run, pull)
        self.review(run, now)
        return False

    def _ask(self, run: Run, pull: _Pull, peer: bytes, now: float) -> None:
        self._end_request(run, pull)
        pull.source, pull.handle = peer, next(self._handles)
        pull.progress_at = pull.awaited_since = now
        pull.awaited = run.claims[peer].next
        pull.changes += 1
        self._requests[pull.handle] = (run, peer)
        if not run.is_placed:
            want = Want(run.id, pull.handle, None, int(self._buffer.forgotten_seconds * 1000))
        elif (partial := self._partial.get(run)) is not None and partial.first <= run.next:
            want = Want(run.id, pull.handle, run.next, len(partial.data))
        else:
            want = Want(run.id, pull.handle, run.next, 0)
        self.sends.append((peer, want))
        self._review_at(run, now + self._config.graft_timeout)

    def _end_request(self, run: Run, pull: _Pull) -> None:
        if pull.source is not None:
            self.sends.append((pull.source, Stop(run.id)))
        if pull.handle:
            self._requests.pop(pull.previous_handle, None)
            pull.source, pull.handle, pull.previous_handle = None, 0, pull.handle

    def _requested(self, peer: bytes, handle: int) -> Run | None:
        run, asked = self._requests.get(handle, (None, None))
        return run if asked == peer and peer in self._supplies else None

    def _begin_partial(self, run: Run, piece: Piece) -> _Partial:
        if len(self._partial) >= _MAX_PARTIAL:
            del self._partial[next(iter(self._partial))]
        partial = self._partial[run] = _Partial(piece.first, piece.size)
        return partial

    def _count_duplicate(self, piece: Piece) -> None:
        if piece.offset + len(piece.data) == piece.size:
            self.batches += 1
            self.duplicates += 1

    def _review_at(self, run: Run, moment: float) -> None:
        self._due[run] = moment
        self.deadline = min(self.deadline, moment)

    def _rank(self, peer: bytes) -> tuple[bool, float]:
        return peer in self._slow, self._supplies[peer].gauge.round_trip


def _offers_from(claim: Claim) -> int:
    return max(claim.first, claim.lacks_until)
