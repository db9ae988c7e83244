"""The sending end of a topic: stamps each payload, and holds it until it can leave."""

import itertools
from collections import deque
from collections.abc import Callable

import trio

from ..clock import WallClock
from ..ed25519 import KeyPair
from ..errors import ClosedError, MessageTooLargeError
from ..events import Message
from ..history import HybridClock, message_id
from ..history.batch import MAX_BATCH, MAX_MESSAGE_BYTES, Batch, Scope, sign_batch
from ..peers import Id
from ..tasks import Bell
from .envelope import encode_envelope
from .settings import QueueConfig

_BURST_SECONDS = 0.001


class Outbox:
    max_payload_bytes = MAX_MESSAGE_BYTES
    max_batch = MAX_BATCH

    def __init__(
        self,
        keys: KeyPair,
        topic_hash: bytes,
        config: QueueConfig,
        clock: HybridClock,
        wall_clock: WallClock,
    ) -> None:
        self.sent = 0
        self._signed = 0
        """How many messages have been signed, whether or not they have left."""
        self.filled = Bell()
        self.try_send: Callable[[], None] = lambda: None
        """Takes and sends a batch, if nothing stands in the way."""
        self._keys = keys
        self._own_id = Id(keys.public)
        self._topic_hash = topic_hash
        self._config = config
        self._clock = clock
        self._wall_clock = wall_clock
        self._queue: deque[tuple[Message, Scope]] = deque()
        self._bytes = 0
        self._closed = False
        self._drained = Bell()
        self._burst = 0
        self._burst_ends_at = 0.0

    def __len__(self) -> int:
        return len(self._queue)

    def has_room(self, size: int) -> bool:
        config = self._config
        fits = (
            len(self._queue) < config.outbox_messages and self._bytes + size <= config.outbox_bytes
        )
        return fits or not self._queue

    async def put(self, payload: bytes, scope: Scope) -> Message:
        """Queue a payload. If this is cancelled or raises, the payload was not queued."""
        if type(payload) is not bytes:
            if not isinstance(payload, bytes | bytearray | memoryview):
                raise TypeError(f"a payload must be bytes, not {type(payload).__name__}; encode it")
            payload = bytes(payload)
        if len(payload) > (limit := self.max_payload_bytes):
            raise MessageTooLargeError(
                f"the payload is {len(payload):,} bytes and the limit is {limit:,}; split it"
            )
        await trio.lowlevel.checkpoint_if_cancelled()
        while not self._closed and not self.has_room(len(payload)):
            await self._drained.wait()
        self.check_open()
        stamp = self._clock.stamp()
        message = Message(payload, self._own_id, self._identify(stamp, payload), stamp)
        self._queue.append((message, scope))
        self._bytes += len(payload)
        # A lone message leaves at once. A tight loop yields once per batch, so that its messages
        # share a signature.
        self._burst += 1
        if is_late := (now := trio.current_time()) >= self._burst_ends_at:
            self._burst_ends_at = now + _BURST_SECONDS
            self.try_send()
        if self._queue:
            self.filled.ring()
        if is_late or self._burst >= MAX_BATCH:
            await trio.lowlevel.cancel_shielded_checkpoint()
            self._burst, self._burst_ends_at = 0, trio.current_time() + _BURST_SECONDS
        return message

    def too_early_by(self) -> float:
        """Seconds until peers would accept the next stamp: positive after our clock steps back."""
        return self._clock.excess(self._queue[0][0].stamp)

    def take(self) -> Batch:
        """The next batch: whatever is already waiting, within the limits."""
        batch = self._batch_from(0)
        for _ in batch.messages:
            self._bytes -= len(self._queue.popleft()[0].payload)
        self.sent += len(batch.messages)
        return batch

    def sign_ahead(self) -> Batch | None:
        """A batch of those that are not signed yet. They stay queued, and are signed afresh."""
        start = self._signed - self.sent
        return self._batch_from(start) if start < len(self._queue) else None

    def encode(self, batch: Batch) -> bytes:
        return encode_envelope(batch)

    async def wait_taken(self) -> None:
        """Wait until all that is queued now has been taken."""
        await self._wait_for(lambda: self.sent)

    async def wait_signed(self) -> None:
        await self._wait_for(lambda: self._signed)

    async def _wait_for(self, count: Callable[[], int]) -> None:
        goal = self.sent + len(self._queue)
        await trio.lowlevel.checkpoint()
        while count() < goal and not self._closed:
            await self._drained.wait()
        self.check_open()

    def _batch_from(self, start: int) -> Batch:
        scope = self._queue[start][1]
        messages: list[Message] = []
        size = 0
        for message, its_scope in itertools.islice(self._queue, start, start + self.max_batch):
            if its_scope is not scope or (size := size + len(message.payload)) > MAX_MESSAGE_BYTES:
                break
            messages.append(message)
        self._signed = max(self._signed, self.sent + start + len(messages))
        self._drained.ring()
        sent_ms = max(int(self._wall_clock() * 1000), 0)
        return self._sign(Batch(self._own_id, scope, sent_ms, messages))

    def _sign(self, batch: Batch) -> Batch:
        return sign_batch(self._keys, self._topic_hash, batch)

    def close(self) -> None:
        self._closed = True
        self._drained.ring()

    def _identify(self, stamp: int, payload: bytes) -> Id:
        return Id(message_id(self._topic_hash, self._own_id, stamp, payload))

    def check_open(self) -> None:
        if self._closed:
            raise ClosedError("the topic is closed; use it inside its `async with` block")
