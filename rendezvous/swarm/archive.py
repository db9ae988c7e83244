"""A topic's history at work: stores what passes and what catch-up brings, and gives it back."""

import logging
from collections.abc import AsyncGenerator, Sequence
from dataclasses import replace
from typing import NoReturn

import trio

from .._base.clock import WallClock
from .._base.database import DatabaseError
from .._base.tables import drop_oldest
from .._base.tasks import Seldom
from ..events import Message
from ..gossip.buffer import Buffer
from ..gossip.runs import Held, Run
from ..history import ranges
from ..history.fetch import Entry
from ..history.groups import GroupChanges
from ..history.log import Cursor, MessageLog
from ..messages.batch import Batch
from ..messages.envelope import encode_numbered
from ..messages.kinds import KINDS
from ..messages.numbering import Span, split_ids
from ..messages.stamps import HybridClock, stamp_at, stamp_seconds
from .inbox import Inbox

_TRIM_SECONDS = 30.0
_MAX_DELIVERED = 1 << 16

_log = logging.getLogger(__name__)


class Archive:
    def __init__(
        self,
        log: MessageLog,
        buffer: Buffer,
        inbox: Inbox,
        clock: HybridClock,
        wall_clock: WallClock,
    ) -> None:
        self.log = log
        self.groups = GroupChanges(log)
        self.errors = 0
        self.caught_up = 0
        self._inbox = inbox
        self._clock = clock
        self._buffer = buffer
        self._wall_clock = wall_clock
        self._opened_at_stamp = stamp_at(wall_clock())
        last_known = stamp_seconds(log.latest) if log.count else wall_clock()
        self._sure_epoch = min(last_known, wall_clock()) - trio.current_time()
        """With trio's clock, it gives a time that has surely come. See `_trim`."""
        self._delivered: dict[bytes, None] = {}
        """Those that the log may not hold when they come a second time."""
        self._warning = Seldom()
        unread = (batch for batch in log.batches(log.unread()) if batch is not None)
        inbox.deliver_recovered([replace(batch.messages[0], catch_up=True) for batch in unread])
        self._keep_unread([])

    @property
    def outlives_us(self) -> bool:
        return self.log.is_on_disk and not self.errors

    @property
    def patience(self) -> float:
        """How long a skipped message may yet come by catch-up: a pass for each of three hops."""
        return 3 * self.log.config.sync_interval

    def keep(self, batch: Batch) -> Sequence[Message]:
        """Store a live batch, and return those of its messages that we have not had before."""
        kind = KINDS[batch.scope]
        if not kind.stored:
            return batch.messages
        try:
            trusted = self._inbox.trusts(batch.author)
            if kind.lasting:
                self.groups.add(batch, trusted=trusted)
                return ()
            # What is too old to keep could not be recognised next time, so it must come live.
            stored, unkept = self.log.add(batch, trusted=trusted)
            return self._undelivered([*unkept, *stored])
        except DatabaseError as error:
            self.warn(error)
        new = [message for message in batch.messages if not self._has_had(message.id)]
        self._note_delivered(new)
        return new

    async def read(
        self, after: Cursor, subject: bytes | None = None, *, from_anyone: bool = False
    ) -> AsyncGenerator[Message, None]:
        while page := self.log.page(after, subject):
            after = page[-1][0].stamp, page[-1][0].id
            for message, was_trusted in page:
                if from_anyone or was_trusted or self._inbox.trusts(message.author):
                    name = self._inbox.name_of(message.author)
                    yield message if name is None else replace(message, name=name)
            await trio.lowlevel.checkpoint()

    def recall(self, run: Run, number: int) -> Held | None:
        """The first stored batch of a run from that number on, for a neighbour's repair."""
        try:
            batch = ranges.first_whole_batch(self.log, Span(run.id, number, run.next))
        except DatabaseError as error:
            self.warn(error)
            return None
        if batch is None or (span := batch.span) is None:
            return None
        said_at = trio.current_time() - max(self._wall_clock() - batch.sent_ms / 1000, 0)
        return Held(span.first, span.end, encode_numbered(batch), said_at)

    def count_held(self, span: Span) -> int:
        try:
            return ranges.count_held(self.log, span)
        except DatabaseError as error:
            self.warn(error)
            return 0

    @property
    def is_lagging(self) -> bool:
        return bool(self._buffer.lagging)

    def is_coming(self, entry: Entry) -> bool:
        """Whether a message is most likely on its way in order, and so needs no second copy."""
        return entry.stamp > self._opened_at_stamp and any(
            entry.stamp > run.last_stamp and run.id.startswith(entry.author_prefix)
            for run in self._buffer.lagging
        )

    def recover(self, batches: list[Batch], supplier: bytes) -> bool:
        """Store and deliver what catch-up has brought. False if a later pass may find more."""
        recovered: list[Message] = []
        is_final = True
        try:
            for batch in batches:
                kind, latest = KINDS[batch.scope], max(m.stamp for m in batch.messages)
                if not self._clock.accepts(latest):
                    is_final = False
                elif kind.lasting:
                    trusted = self._inbox.trusts(batch.author)
                    count = self.groups.add(batch, trusted=trusted, supplier=supplier)
                    self.caught_up += count
                    is_final &= not count  # It may have made sense of one that we passed over.
                elif kind.stored:
                    if self._inbox.trusts(batch.author):
                        self._clock.follow(latest)
                    recovered += self._recover(batch)
        finally:
            recovered.sort(key=lambda message: (message.stamp, message.id))
            self._inbox.deliver_recovered(recovered)
        return is_final

    def confirm_clock(self) -> None:
        """A neighbour has linked with us, so its clock is near ours."""
        self._sure_epoch = max(self._sure_epoch, self._wall_clock() - trio.current_time())

    async def run(self) -> NoReturn:
        while True:
            await self._trim()
            await trio.sleep(_TRIM_SECONDS)

    def close(self) -> None:
        """Keep what the program has not read for its next start."""
        self._keep_unread([message.id for message in self._inbox.unread()])

    def warn(self, error: DatabaseError) -> None:
        self.errors += 1
        if self._warning.is_due():
            _log.warning("history is not being kept: %s", error)

    def _keep_unread(self, ids: list[bytes]) -> None:
        try:
            self.log.set_unread(ids)
        except DatabaseError as error:
            self.warn(error)

    def _recover(self, batch: Batch) -> list[Message]:
        """Returns what there is to deliver."""
        stored, _ = self.log.add(batch, trusted=self._inbox.trusts(batch.author))
        self.caught_up += len(stored)
        if not KINDS[batch.scope].delivered:
            return []
        new = [m for m in self._undelivered(stored) if m.stamp >= self.log.expired_below]
        # One of these may yet come live, after a full log has dropped it.
        self._note_delivered([m for m in new if m.stamp > self._opened_at_stamp])
        return self._unaccounted(batch, new)

    def _unaccounted(self, batch: Batch, messages: list[Message]) -> list[Message]:
        """Without those that have been counted as missed. They are in the log all the same."""
        if (span := batch.span) is None or (run := self._buffer.runs.get(span.run)) is None:
            return messages
        numbers = {id: number for number, id in enumerate(split_ids(batch.ids)[1:], span.first)}
        return [each for each in messages if run.catch_up(numbers[each.id])]

    def _undelivered(self, messages: list[Message]) -> list[Message]:
        delivered = self._delivered
        return [m for m in messages if m.id not in delivered] if delivered else messages

    def _note_delivered(self, messages: list[Message]) -> None:
        self._delivered.update(dict.fromkeys(message.id for message in messages))
        drop_oldest(self._delivered, _MAX_DELIVERED)

    def _has_had(self, id: bytes) -> bool:
        try:
            return id in self._delivered or bool(self.log.has([id]))
        except DatabaseError:
            return False

    async def _trim(self) -> None:
        """A clock that is far ahead hides messages, but must not destroy them.

        So they go only by a time that a neighbour, our last message or our uptime bears out.
        """
        try:
            while self.log.trim(min(self._wall_clock(), self._sure_epoch + trio.current_time())):
                await trio.lowlevel.checkpoint()
        except DatabaseError as error:
            self.warn(error)
