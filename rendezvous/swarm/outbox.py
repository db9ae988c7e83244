"""A topic's messages between `broadcast` and the wire.

A message is queued, signed, then sent. The history may sign ahead, so `sent <= signed <= queued`.
Nothing here waits or sends: the sender decides when.
"""

import itertools
from collections import deque
from random import Random

from .._base.clock import WallClock
from .._base.ed25519 import KeyPair
from ..events import Message
from ..messages.batch import MAX_BATCH, Batch, sign_batch
from ..messages.kinds import KINDS, MAX_MESSAGE_BYTES, Scope
from ..messages.numbering import NONCE_BYTES, label_for, series_of
from ..messages.stamps import HybridClock, message_id
from ..peers import Id
from .settings import QueueConfig


class Outbox:
    max_payload_bytes = MAX_MESSAGE_BYTES
    max_batch = MAX_BATCH - 1

    def __init__(
        self,
        keys: KeyPair,
        topic_hash: bytes,
        config: QueueConfig,
        clock: HybridClock,
        wall_clock: WallClock,
        random: Random,
    ) -> None:
        self.run_ids = {
            scope: series_of(keys.public, scope) + random.randbytes(NONCE_BYTES) for scope in Scope
        }
        self.sent = 0
        self.signed = 0
        self._keys = keys
        self._own_id = Id(keys.public)
        self._topic_hash = topic_hash
        self._config = config
        self._clock = clock
        self._wall_clock = wall_clock
        self._queue: deque[tuple[Message, Scope, int]] = deque()
        """Each with its number among those of its kind."""
        self._numbers = {scope: itertools.count() for scope in Scope}
        self._bytes = 0

    def __len__(self) -> int:
        return len(self._queue)

    @property
    def queued(self) -> int:
        return self.sent + len(self._queue)

    @property
    def next_scope(self) -> Scope:
        return self._queue[0][1]

    def has_room(self, size: int, others: int = 0) -> bool:
        """For one message. `others` are on their way in before it, and are counted in `size`."""
        config, count = self._config, len(self._queue) + others
        fits = count < config.outbox_messages and self._bytes + size <= config.outbox_bytes
        return fits or not count

    def make(self, payload: bytes) -> Message:
        """Any thread may call this. Messages must be appended in the order of their making."""
        stamp = self._clock.stamp()
        return Message(payload, self._own_id, self._identify(stamp, payload), stamp)

    def append(self, message: Message, scope: Scope) -> None:
        self._queue.append((message, scope, next(self._numbers[scope])))
        self._bytes += len(message.payload)

    def too_early_by(self) -> float:
        """Seconds until peers would accept the next stamp: positive after our clock steps back."""
        return self._clock.excess(self._queue[0][0].stamp)

    def take(self) -> Batch:
        """The next batch: whatever is already waiting, within the limits."""
        batch = self._batch_from(0)
        for _ in batch.messages:
            self._bytes -= len(self._queue.popleft()[0].payload)
        self.sent += len(batch.messages)
        assert self.sent <= self.signed <= self.queued
        return batch

    def sign_ahead(self) -> Batch | None:
        """A batch of those that are not signed yet. They stay queued, and are signed afresh."""
        start = self.signed - self.sent
        return self._batch_from(start) if start < len(self._queue) else None

    def _batch_from(self, start: int) -> Batch:
        _, scope, first = self._queue[start]
        messages: list[Message] = []
        size = 0
        for message, its_scope, _ in itertools.islice(self._queue, start, start + self.max_batch):
            if its_scope is not scope or (size := size + len(message.payload)) > MAX_MESSAGE_BYTES:
                break
            messages.append(message)
        self.signed = max(self.signed, self.sent + start + len(messages))
        sent_ms = max(int(self._wall_clock() * 1000), 0)
        return self._sign(Batch(self._own_id, scope, sent_ms, messages), first)

    def _sign(self, batch: Batch, first: int) -> Batch:
        label = label_for(self.run_ids[batch.scope], first) if KINDS[batch.scope].relayed else b""
        return sign_batch(self._keys, self._topic_hash, batch, label)

    def _identify(self, stamp: int, payload: bytes) -> Id:
        return Id(message_id(self._topic_hash, self._own_id, stamp, payload))
