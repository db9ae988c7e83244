"""A topic's messages between `broadcast` and the wire.

A message is queued, signed, then sent. The history may sign ahead, so `sent <= signed <= queued`.
The queue is already cut into batches, and only the last of them still grows.
Nothing here waits or sends: the sender decides when.
"""

from collections import deque
from dataclasses import dataclass, field
from random import Random

from .._base.clock import WallClock
from .._base.ed25519 import KeyPair
from ..events import Message
from ..messages.batch import MAX_BATCH, Batch, sign_batch
from ..messages.kinds import KINDS, MAX_MESSAGE_BYTES, Scope
from ..messages.making import make_message
from ..messages.numbering import NONCE_BYTES, label_for, series_of
from ..messages.stamps import HybridClock
from ..peers import Id
from .settings import QueueConfig


@dataclass(slots=True)
class _Draft:
    scope: Scope
    first: int
    """The number of its first message among those of its kind."""
    messages: list[Message] = field(default_factory=list)
    size_bytes: int = 0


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
        self.queued = 0
        self.signed = 0
        self.sent = 0
        self._keys = keys
        self._own_id = Id(keys.public)
        self._topic_hash = topic_hash
        self._config = config
        self._clock = clock
        self._wall_clock = wall_clock
        self._drafts: deque[_Draft] = deque()
        self._numbers = dict.fromkeys(Scope, 0)
        self._bytes = 0

    def __len__(self) -> int:
        return self.queued - self.sent

    @property
    def next_scope(self) -> Scope:
        return self._drafts[0].scope

    @property
    def has_full_batch(self) -> bool:
        """Whether the next batch can take no more."""
        return len(self._drafts) > 1 or self.queued - self.sent == self.max_batch

    def has_room(self, size: int, others: int = 0) -> bool:
        """For one message. `others` are on their way in before it, and are counted in `size`."""
        config, count = self._config, self.queued - self.sent + others
        fits = count < config.outbox_messages and self._bytes + size <= config.outbox_bytes
        return fits or not count

    def make(self, payload: bytes) -> Message:
        """Any thread may call this. Messages must be appended in the order of their making."""
        return make_message(self._topic_hash, self._own_id, self._clock.stamp(), payload)

    def append(self, message: Message, scope: Scope) -> bool:
        """True if the message begins a batch, fills one, or is the first that is not signed."""
        drafts, size = self._drafts, len(message.payload)
        if (
            not drafts
            or (draft := drafts[-1]).scope is not scope
            or len(draft.messages) == self.max_batch
            or draft.size_bytes + size > MAX_MESSAGE_BYTES
        ):
            drafts.append(draft := _Draft(scope, self._numbers[scope]))
        draft.messages.append(message)
        draft.size_bytes += size
        self._numbers[scope] += 1
        self._bytes += size
        self.queued += 1
        return not 1 < len(draft.messages) < self.max_batch or self.queued == self.signed + 1

    def too_early_by(self) -> float:
        """Seconds until peers would accept the next stamp: positive after our clock steps back."""
        return self._clock.excess(self._drafts[0].messages[0].stamp)

    def take(self) -> Batch:
        """The next batch: whatever is already waiting, within the limits."""
        draft = self._drafts.popleft()
        self._bytes -= draft.size_bytes
        self.sent += len(draft.messages)
        self.signed = max(self.signed, self.sent)
        assert self.signed <= self.queued
        return self._sign(draft.scope, draft.first, draft.messages)

    def sign_ahead(self) -> Batch | None:
        """A batch of those that are not signed yet. They stay queued, and are signed afresh."""
        done = self.signed - self.sent
        for draft in self._drafts:
            if messages := draft.messages[done:]:
                self.signed += len(messages)
                return self._sign(draft.scope, draft.first + done, messages)
            done -= len(draft.messages)
        return None

    def _sign(self, scope: Scope, first: int, messages: list[Message]) -> Batch:
        batch = Batch(self._own_id, scope, max(int(self._wall_clock() * 1000), 0), messages)
        label = label_for(self.run_ids[scope], first) if KINDS[scope].relayed else b""
        return sign_batch(self._keys, self._topic_hash, batch, label)
