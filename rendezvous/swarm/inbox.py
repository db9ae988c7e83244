"""The receiving end of a topic: checks each envelope, and feeds the readers."""

import hashlib
import itertools
import logging
import operator
from collections import deque
from collections.abc import Callable, Sequence
from typing import NoReturn

import trio

from .._base.clock import WallClock
from .._base.tasks import Seldom
from ..errors import LaggedError, ProtocolError
from ..events import Event, Lagged, Message, Missed
from ..gossip.messages import Gossip
from ..messages.batch import Batch
from ..messages.envelope import open_envelope
from ..messages.kinds import KINDS, Scope
from ..messages.stamps import HybridClock, stamp_seconds
from ..peers import Id
from .feed import Feed
from .settings import QueueConfig

_TRANSIT_SECONDS = 60.0
_ROUNDING_SECONDS = 0.002
_RECENT = 5
_MAX_CHANGES = 256

_log = logging.getLogger(__name__)


def _raise_lagged(count: int) -> NoReturn:
    raise LaggedError(count)


class Inbox:
    def __init__(
        self,
        own_id: bytes,
        topic_hash: bytes,
        config: QueueConfig,
        clock: HybridClock,
        wall_clock: WallClock,
        tolerance: float,
        trusts: Callable[[bytes], bool],
    ) -> None:
        self.messages = Feed[Message](config.inbox_events, config.inbox_bytes, _raise_lagged)
        self.events = Feed[Event](config.inbox_events, config.inbox_bytes, Lagged)
        self.changes = Feed[Event](_MAX_CHANGES, 1, Lagged)
        """The events without the messages, for the actors."""
        self.received = 0
        self.missed = 0
        self.rejected = 0
        self.untrusted = 0
        self.trusts = trusts
        self.name_of: Callable[[bytes], str | None] = lambda author: None
        self._own_id = own_id
        self._topic_hash = topic_hash
        self._clock = clock
        self._wall_clock = wall_clock
        self._tolerance = tolerance
        self._recent: deque[Message] = deque(maxlen=_RECENT)
        self._hashes: dict[bytes, bytes] = {}
        self._opened_at, self._opened_by_wall = trio.current_time(), wall_clock()
        self._warning = Seldom()
        self._missed_warning = Seldom()

    @property
    def acceptance_window(self) -> float:
        """For how long one envelope can pass `check`. Its id must be remembered as long."""
        return 2 * self._tolerance + _TRANSIT_SECONDS

    def check(self, sender: bytes, gossip: Gossip) -> Batch | None:
        """A plain envelope, if it may be delivered and passed on."""
        try:
            batch = open_envelope(self._topic_hash, gossip.content)
            is_relayed = KINDS[batch.scope].relayed
            if is_relayed == (gossip.round is None):
                raise ProtocolError("it was signed for another scope")
            if not is_relayed and batch.author != sender:
                raise ProtocolError("a message for neighbours was relayed")
            # With no number, only its age tells it from a replay, unless its author brings it.
            age = self._wall_clock() - batch.sent_ms / 1000
            if is_relayed and age > self._tolerance + _TRANSIT_SECONDS:
                raise ProtocolError(f"it is {age:.0f} s old; it was held up, or a clock is wrong")
            if age < -self._tolerance:
                raise ProtocolError(f"its time is {-age:.0f} s ahead of ours; check both clocks")
            self._follow(batch)
        except ProtocolError as error:
            self._refuse(sender, error)
            return None
        return batch

    def is_timely(self, batch: Batch, sender: bytes, not_before_ms: int) -> bool:
        """Whether a numbered batch may be delivered, however long it has been on its way."""
        # Our wall clock may have stepped since we opened, either way.
        open_for = trio.current_time() - self._opened_at
        opened_at = min(self._opened_by_wall, self._wall_clock() - open_for)
        earliest_ms = max(not_before_ms, 1000 * (opened_at - 2 * self._tolerance))
        try:
            if batch.sent_ms <= earliest_ms and sender != batch.author:
                raise ProtocolError(
                    "it is from before our time; it is a replay, or a clock is wrong"
                )
            self._follow(batch)
        except ProtocolError as error:
            self._refuse(sender, error)
            return False
        return True

    def miss(self, author: bytes, scope: Scope, count: int) -> None:
        if count > 0 and KINDS[scope].delivered and author != self._own_id and self.trusts(author):
            self.missed += count
            self.emit(Missed(Id(author), count))
            _log.log(
                logging.WARNING if self._missed_warning.is_due() else logging.INFO,
                "missed %d message(s) from %s, and %d in all; "
                "a larger gossip.cache_bytes or a history keeps them for longer",
                *(count, author.hex()[:8], self.missed),
            )

    def _follow(self, batch: Batch) -> None:
        latest = max([message.stamp for message in batch.messages])
        if stamp_seconds(latest) > batch.sent_ms / 1000 + self._tolerance + _ROUNDING_SECONDS:
            raise ProtocolError("its stamp is too far ahead of its author's clock")
        if not self._clock.accepts(latest):
            raise ProtocolError("its stamp is too far ahead of our time; check both clocks")
        if self.trusts(batch.author):
            self._clock.follow(latest)

    def _refuse(self, sender: bytes, error: ProtocolError) -> None:
        self.rejected += 1
        if self._warning.is_due():
            _log.warning("refused a message passed on by %s: %s", sender.hex()[:8], error)

    def deliver(self, batch: Batch, messages: Sequence[Message]) -> None:
        """`messages` are those of the batch that are new."""
        if KINDS[batch.scope].delivered and self._is_for_readers(batch.author, len(messages)):
            self.feed(messages)
            self.note_seen(batch.scope, messages)

    def deliver_recovered(self, messages: Sequence[Message]) -> None:
        for author, some in itertools.groupby(messages, operator.attrgetter("author")):
            if self._is_for_readers(author, len(its := list(some))):
                self.feed(its)

    async def let_readers_catch_up(self) -> None:
        await self.messages.let_readers_catch_up()
        await self.events.let_readers_catch_up()

    async def wait_for_readers(self) -> None:
        await self.messages.wait_for_readers()
        await self.events.wait_for_readers()

    def _is_for_readers(self, author: bytes, count: int) -> bool:
        if author == self._own_id:  # From before a restart.
            return False
        if not self.trusts(author):  # It is still passed on: others may trust its author.
            self.untrusted += count
            return False
        return True

    def feed(self, messages: Sequence[Message]) -> None:
        """Give the readers messages of one author."""
        if messages and (name := self.name_of(messages[0].author)) is not None:
            for message in messages:  # No reader has it yet, and a copy costs ten times as much.
                object.__setattr__(message, "name", name)
        size = sum([len(message.payload) for message in messages])
        self.received += len(messages)
        self.messages.extend(messages, size)
        self.events.extend(messages, size)

    def note_seen(self, scope: Scope, messages: Sequence[Message]) -> None:
        """Keep the last few of the messages that every member's readers should have had."""
        if KINDS[scope].relayed and KINDS[scope].delivered:
            self._recent.extend(messages)

    def recent_hashes(self) -> list[bytes]:
        """As the reference protocol hashes them: the first half of the payload's SHA-512."""
        self._hashes = {
            m.id: self._hashes.get(m.id) or hashlib.sha512(m.payload).digest()[:32]
            for m in self._recent
        }
        return list(self._hashes.values())

    def tell_readers(self, event: Event) -> None:
        """Of an event that the actors have no use for."""
        self.events.extend((event,))

    def emit(self, event: Event) -> None:
        self.events.extend((event,))
        self.changes.extend((event,))

    def unread(self) -> list[Message]:
        """A program that reads `messages` at all reads its messages there, and not as events."""
        if self.messages.has_had_reader or not self.events.resume_at:
            return self.messages.untaken()
        return [event for event in self.events.untaken() if isinstance(event, Message)]

    def close(self) -> None:
        for feed in (self.messages, self.events, self.changes):
            feed.close()
