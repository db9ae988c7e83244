"""Accounts for each number of a run, in order: its message is delivered, or counted as missed.

Only what its author has signed moves a run on: a batch, or a proof that the run has come that far.
With a history, skipped messages are counted only once catch-up has had its chance to bring them.
"""

import math
from collections import deque

from ..errors import ProtocolError
from ..gossip.buffer import Buffer
from ..gossip.run_messages import Jump
from ..gossip.runs import Held, Hole, Run
from ..messages.batch import Batch
from ..messages.envelope import encode_proof, open_numbered, open_proof
from ..messages.numbering import Span, split_run
from .archive import Archive
from .inbox import Inbox
from .released import ReleasedMembers

_MAX_HOLES = 256


class Ledger:
    def __init__(
        self,
        topic_hash: bytes,
        buffer: Buffer,
        inbox: Inbox,
        archive: Archive | None,
        released: ReleasedMembers,
    ) -> None:
        self._topic_hash = topic_hash
        self._buffer = buffer
        self._inbox = inbox
        self._archive = archive
        self._released = released
        self._holes: deque[tuple[float, Run, Hole]] = deque()
        """Each with the time at which it is reported."""

    @property
    def deadline(self) -> float:
        return self._holes[0][0] if self._holes else math.inf

    def report_holes(self, until: float) -> None:
        while self._holes and self._holes[0][0] <= until:
            _, run, hole = self._holes.popleft()
            run.holes.remove(hole)
            self._inbox.miss(*split_run(run.id), hole.lacking)

    def open(self, run: Run, held: Held) -> Batch:
        return open_numbered(self._topic_hash, held.content, Span(run.id, held.first, held.end))

    def add(self, run: Run, held: Held, batch: Batch, now: float) -> None:
        """Put a batch into the buffer. Its run is then at the batch's end."""
        if run.last_stamp < 0:
            run.first_stamp = batch.messages[0].stamp
        run.last_stamp, run.last_sent_ms = batch.messages[-1].stamp, batch.sent_ms
        self._buffer.prove(run, encode_proof(batch), now)
        self._buffer.add(run, held, now)

    def skip_to_batch(self, run: Run, held: Held, batch: Batch, now: float) -> None:
        self._skip(run, held.first, batch.messages[0].stamp, now)
        run.reach(held.first, held.said_at)

    def admit(self, run: Run, held: Held, batch: Batch, sender: bytes) -> Batch | None:
        """What there is to deliver of a run's next batch. Call it before `add`."""
        if self._released.came_plain(run, batch):
            return None
        if held.first < run.next:
            batch = batch._replace(messages=batch.messages[run.next - held.first :])
        if self._inbox.is_timely(batch, sender, run.not_before_ms):
            return batch
        self._inbox.miss(batch.author, batch.scope, len(batch.messages))
        run.unbroken_from = held.end
        return None

    def deliver(self, batch: Batch) -> None:
        self._inbox.deliver(batch, self._archive.keep(batch) if self._archive else batch.messages)

    def jump(self, run: Run, jump: Jump, now: float) -> None:
        """Place a run that is new to us, or skip its last messages."""
        if jump.number:
            if open_proof(self._topic_hash, jump.proof, run.id).end < jump.number:
                raise ProtocolError("its proof does not reach that far")
            self._buffer.prove(run, jump.proof, now)
        marks = [(number, now - age_ms / 1000) for number, age_ms in jump.marks]
        if run.is_placed:
            self._skip(run, jump.number, math.inf, now)
        else:
            # The neighbour takes us to have opened later than we did if our ticket was held up.
            before = [number for number, at in marks if at < self._buffer.counts_from]
            start = jump.number if len(before) == len(marks) else max(before, default=0)
            run.is_placed = True
            run.start = run.next = run.unbroken_from = start
        for number, said_at in marks:
            if number <= run.next:
                run.reach(number, said_at)
        if run.proof and not run.marks:
            run.reach(run.next, now)

    def _skip(self, run: Run, number: int, before_stamp: float, now: float) -> None:
        count = number - run.next - self._released.count_plain(run, before_stamp)
        hole = Hole(range(run.next, number), count)
        run.next = run.unbroken_from = number
        if self._archive is None:
            self._inbox.miss(*split_run(run.id), count)
            return
        hole.lacking -= self._archive.count_held(Span(run.id, hole.numbers.start, number))
        run.holes.append(hole)
        self._holes.append((now + self._archive.patience, run, hole))
        if len(self._holes) > _MAX_HOLES:
            self.report_holes(self.deadline)
