"""A topic's history at work: stores what passes, and catches up from its neighbours."""

import logging
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from random import Random
from typing import NoReturn

import trio

from .._base import cbor
from .._base.clock import WallClock
from .._base.database import DatabaseError
from .._base.tables import drop_oldest
from .._base.tasks import Bell, Seldom
from ..errors import LinkError, ProtocolError
from ..events import Message
from ..gossip.buffer import Buffer
from ..gossip.runs import Held, Run
from ..history import HistoryConfig, ranges, sync
from ..history.log import Cursor, MessageLog
from ..messages.batch import Batch
from ..messages.envelope import encode_numbered
from ..messages.kinds import KINDS
from ..messages.numbering import Span, split_ids
from ..messages.stamps import MAX_STAMP, HybridClock, stamp_at
from .carrier import Carrier
from .frames import Frame
from .inbox import Inbox

_QUIET_SECONDS = 10.0
"""A request is given up when no long frame has moved on its link for this long."""
_RETRY_SECONDS = 5.0
"""After a pass that left out what was on its way live."""
_TRIM_SECONDS = 30.0
_MAX_UNSTORED = 1 << 16

_log = logging.getLogger(__name__)


def decline_sync(carrier: Carrier, peer: bytes, body: bytes) -> None:
    """For a topic with no history, which an empty reply says."""
    match cbor.decode(body):
        case {"request": int(number)}:
            carrier.send([peer], Frame.SYNC, cbor.encode({"reply": number}))


class Archive:
    def __init__(
        self,
        log: MessageLog,
        topic_hash: bytes,
        carrier: Carrier,
        buffer: Buffer,
        inbox: Inbox,
        clock: HybridClock,
        wall_clock: WallClock,
        config: HistoryConfig,
        random: Random,
    ) -> None:
        self.log = log
        self.errors = 0
        self.caught_up = 0
        self.sync_bytes = 0
        self.sync_requests = 0
        self._topic_hash = topic_hash
        self._inbox = inbox
        self._clock = clock
        self._config = config
        self._random = random
        self._carrier = carrier
        self._buffer = buffer
        self._wall_clock = wall_clock
        self._opened_at_stamp = stamp_at(wall_clock())
        self._due: dict[bytes, float] = {}
        """When to pull from each neighbour."""
        self._awaited: bytes | None = None
        self._reply: object = None
        self._unstored: dict[bytes, None] = {}
        """Delivered while the log could not be written, and so not to be delivered again."""
        self._warning = Seldom()
        self._changed = Bell()

    @property
    def outlives_us(self) -> bool:
        return self.log.is_on_disk and not self.errors

    @property
    def patience(self) -> float:
        """How long a skipped message may yet come by catch-up: a pass for each of three hops."""
        return 3 * self._config.sync_interval

    def keep(self, batch: Batch) -> Sequence[Message]:
        """Store a live batch, and return those of its messages that we have not had before."""
        if not KINDS[batch.scope].stored:
            return batch.messages
        try:
            return self._store(batch, live=True)
        except DatabaseError as error:
            self._warn(error)
        new = [message for message in batch.messages if not self._has_had(message.id)]
        self._unstored.update(dict.fromkeys(message.id for message in new))
        drop_oldest(self._unstored, _MAX_UNSTORED)
        return new

    async def read(
        self, after: Cursor, subject: bytes | None = None
    ) -> AsyncGenerator[Message, None]:
        while page := self.log.page(after, subject):
            after = page[-1][0].stamp, page[-1][0].id
            for message, was_trusted in page:
                if was_trusted or self._inbox.trusts(message.author):
                    yield message
            await trio.lowlevel.checkpoint()

    def recall(self, run: Run, number: int) -> Held | None:
        """The first stored batch of a run from that number on, for a neighbour's repair."""
        try:
            batch = ranges.first_whole_batch(self.log, Span(run.id, number, run.next))
        except DatabaseError as error:
            self._warn(error)
            return None
        if batch is None or (span := batch.span) is None:
            return None
        said_at = trio.current_time() - max(self._wall_clock() - batch.sent_ms / 1000, 0)
        return Held(span.first, span.end, encode_numbered(batch), said_at)

    def count_held(self, span: Span) -> int:
        try:
            return ranges.count_held(self.log, span)
        except DatabaseError as error:
            self._warn(error)
            return 0

    def neighbor_up(self, peer: bytes) -> None:
        self._due[peer] = trio.current_time()
        self._changed.ring()

    def neighbor_down(self, peer: bytes, reason: str) -> None:
        self._due.pop(peer, None)
        self._changed.ring()

    def receive(self, peer: bytes, body: bytes) -> None:
        self.sync_bytes += len(body)
        match cbor.decode(body):
            case {"request": int(number)} as request:
                try:
                    reply = sync.answer(self.log, request)
                except DatabaseError as error:
                    self._warn(error)
                    reply = {}
                self._transmit([peer], {"reply": number, **reply})
            case {"reply": number} as reply if (peer, number) == (
                self._awaited,
                self.sync_requests,
            ):
                self._reply = reply
                self._changed.ring()
            case {"news": True} if peer in self._due:
                self.neighbor_up(peer)

    async def run(self) -> NoReturn:
        """Pulls from one neighbour at a time, so that nothing is fetched twice."""
        while True:
            await self._trim()
            now, due = trio.current_time(), self._due
            peer = min(due, key=due.__getitem__, default=None)
            if peer is None or due[peer] > now:
                await self._changed.wait(min([now + _TRIM_SECONDS, *due.values()]))
                continue
            due[peer] = now + self._config.sync_interval * self._random.uniform(0.75, 1.25)
            count = self.caught_up
            try:
                await self._pull(peer)
            except (LinkError, ProtocolError) as error:
                _log.info("could not catch up from %s: %s", peer.hex()[:8], error)
            except DatabaseError as error:
                self._warn(error)
            if self.caught_up > count:
                self._transmit([other for other in due if other != peer], {"news": True})
                if peer in due:  # One pass has a bound, so there may be more.
                    due[peer] = trio.current_time()

    async def _pull(self, peer: bytes) -> None:
        async def ask(request: dict[str, object]) -> object:
            self.sync_requests += 1
            self._awaited, self._reply = peer, None
            self._transmit([peer], {"request": self.sync_requests, **request})
            progress, deadline = None, 0.0
            while self._reply is None:
                if peer not in self._due:
                    raise LinkError("it has gone")
                if trio.current_time() >= deadline:
                    if progress == (progress := self._carrier.admitted[peer].outlet.progress):
                        raise LinkError("it did not answer")
                    deadline = trio.current_time() + _QUIET_SECONDS
                await self._changed.wait(deadline)
            reply, self._reply = self._reply, None
            return reply

        def horizon() -> int:
            """Above it, messages are most likely on their way in order, and need no second copy."""
            lagging = self._buffer.lagging
            if lagging and peer in self._due:
                self._due[peer] = min(self._due[peer], trio.current_time() + _RETRY_SECONDS)
            stamps = (max(run.last_stamp, self._opened_at_stamp) for run in lagging)
            return min(stamps, default=MAX_STAMP)

        async with aclosing(sync.pull(self.log, self._topic_hash, ask, horizon)) as pulled:
            async for batches in pulled:
                self._recover(batches)
                await self._inbox.wait_for_readers()

    def _recover(self, batches: list[Batch]) -> None:
        recovered: list[Message] = []
        try:
            for batch in batches:
                latest = max(message.stamp for message in batch.messages)
                if KINDS[batch.scope].stored and self._clock.accepts(latest):
                    if self._inbox.trusts(batch.author):
                        self._clock.follow(latest)
                    count = self.log.count
                    new = self._store(batch, live=False)
                    self.caught_up += max(self.log.count - count, len(new))
                    if KINDS[batch.scope].delivered:
                        recovered += self._unaccounted(batch, new)
        finally:
            recovered.sort(key=lambda message: (message.stamp, message.id))
            self._inbox.deliver_recovered(recovered)

    def _unaccounted(self, batch: Batch, messages: list[Message]) -> list[Message]:
        """Without those that have been counted as missed. They are in the log all the same."""
        if (span := batch.span) is None or (run := self._buffer.runs.get(span.run)) is None:
            return messages
        numbers = {id: number for number, id in enumerate(split_ids(batch.ids)[1:], span.first)}
        return [each for each in messages if run.catch_up(numbers[each.id])]

    def _store(self, batch: Batch, *, live: bool) -> list[Message]:
        stored, unkept = self.log.add(batch, trusted=self._inbox.trusts(batch.author))
        if self.log.size_bytes > self._config.max_bytes:
            self._changed.ring()
        # What is too old to keep could not be recognised next time, so it counts only when live.
        new = [*unkept, *stored] if live else stored
        return [m for m in new if m.id not in self._unstored] if self._unstored else new

    def _has_had(self, id: bytes) -> bool:
        try:
            return id in self._unstored or bool(self.log.has([id]))
        except DatabaseError:
            return False

    async def _trim(self) -> None:
        try:
            while self.log.trim():
                await trio.lowlevel.checkpoint()
        except DatabaseError as error:
            self._warn(error)

    def _transmit(self, peers: Sequence[bytes], fields: dict[str, object]) -> None:
        body = cbor.encode(fields)
        self.sync_bytes += len(body) * len(peers)
        self._carrier.send(peers, Frame.SYNC, body, is_bulk=True)

    def _warn(self, error: DatabaseError) -> None:
        self.errors += 1
        if self._warning.is_due():
            _log.warning("history is not being kept: %s", error)
