"""The sending end of a topic: stamps each payload, and holds it until it can leave."""

from collections import deque

import trio

from ..clock import WallClock
from ..errors import ClosedError, MessageTooLargeError
from ..events import Message
from ..history import HybridClock, message_id
from ..peers import Id
from ..tasks import Bell
from .envelope import MAX_BATCH, MAX_MESSAGE_BYTES, Envelope
from .settings import QueueConfig

_BURST_SECONDS = 0.001


class Outbox:
    max_payload_bytes = MAX_MESSAGE_BYTES
    max_batch = MAX_BATCH

    def __init__(
        self,
        own_id: bytes,
        topic_hash: bytes,
        config: QueueConfig,
        clock: HybridClock,
        wall_clock: WallClock,
    ) -> None:
        self.sent = 0
        self.filled = Bell()
        self._own_id = Id(own_id)
        self._topic_hash = topic_hash
        self._config = config
        self._clock = clock
        self._wall_clock = wall_clock
        self._queue: deque[tuple[Message, bool]] = deque()
        self._bytes = 0
        self._closed = False
        self._drained = Bell()
        self._burst = 0
        self._burst_ends_at = 0.0

    def __len__(self) -> int:
        return len(self._queue)

    async def put(self, payload: bytes, *, neighbors_only: bool) -> Id:
        """Queue a payload. If this is cancelled or raises, the payload was not queued."""
        if not isinstance(payload, bytes | bytearray | memoryview):
            raise TypeError(f"a payload must be bytes, not {type(payload).__name__}; encode it")
        payload = bytes(payload)
        if len(payload) > (limit := self.max_payload_bytes):
            raise MessageTooLargeError(
                f"the payload is {len(payload):,} bytes and the limit is {limit:,}; split it"
            )
        await trio.lowlevel.checkpoint_if_cancelled()
        while (
            not self._closed
            and self._queue
            and (
                len(self._queue) >= self._config.outbox_messages
                or self._bytes + len(payload) > self._config.outbox_bytes
            )
        ):
            await self._drained.wait()
        self.check_open()
        stamp = self._clock.stamp()
        id = self._identify(stamp, payload)
        self._queue.append((Message(payload, self._own_id, id, stamp), neighbors_only))
        self._bytes += len(payload)
        self.filled.ring()
        # A lone message yields at once, and leaves. A tight loop yields once per batch, so that
        # its messages share a signature.
        self._burst += 1
        if self._burst >= MAX_BATCH or trio.current_time() >= self._burst_ends_at:
            await trio.lowlevel.cancel_shielded_checkpoint()
            self._burst, self._burst_ends_at = 0, trio.current_time() + _BURST_SECONDS
        return id

    def too_early_by(self) -> float:
        """Seconds until peers would accept the next stamp: positive after our clock steps back."""
        return self._clock.excess(self._queue[0][0].stamp)

    def take(self) -> Envelope:
        """The next batch: whatever is already waiting, within the limits."""
        neighbors_only = self._queue[0][1]
        messages: list[Message] = []
        size = 0
        while self._queue and len(messages) < self.max_batch:
            message, scope = self._queue[0]
            if scope != neighbors_only or size + len(message.payload) > MAX_MESSAGE_BYTES:
                break
            messages.append(self._queue.popleft()[0])
            size += len(message.payload)
        self._bytes -= size
        self.sent += len(messages)
        self._drained.ring()
        sent_ms = max(int(self._wall_clock() * 1000), 0)
        return Envelope(self._own_id, neighbors_only, sent_ms, messages)

    async def wait_taken(self) -> None:
        """Wait until all that is queued now has been taken."""
        goal = self.sent + len(self._queue)
        await trio.lowlevel.checkpoint()
        while self.sent < goal and not self._closed:
            await self._drained.wait()
        self.check_open()

    def close(self) -> None:
        self._closed = True
        self._drained.ring()

    def _identify(self, stamp: int, payload: bytes) -> Id:
        return Id(message_id(self._topic_hash, self._own_id, stamp, payload))

    def check_open(self) -> None:
        if self._closed:
            raise ClosedError("the topic is closed; use it inside its `async with` block")
