"""Both ends of an interop topic, where a message is its payload and has no author."""

from ..events import Message
from ..gossip.messages import Gossip, content_id
from ..messages.batch import Batch
from ..messages.kinds import Scope
from ..peers import Id
from ..swarm.inbox import Inbox
from ..swarm.outbox import Outbox

MAX_PAYLOAD_BYTES = 4057
"""What is left of a Rust peer's largest frame."""
SEEN_SECONDS = 90.0
"""iroh-gossip remembers an id for this long."""

_NOBODY = Id()


class RawInbox(Inbox):
    @property
    def acceptance_window(self) -> float:
        return SEEN_SECONDS

    def check(self, sender: bytes, gossip: Gossip) -> Batch | None:
        message = Message(gossip.content, _NOBODY, Id(gossip.id), self._clock.stamp())
        return Batch(
            _NOBODY, Scope.NEIGHBORS if gossip.round is None else Scope.SWARM, 0, (message,)
        )


class RawOutbox(Outbox):
    max_payload_bytes = MAX_PAYLOAD_BYTES
    max_batch = 1

    def make(self, payload: bytes) -> Message:
        return Message(payload, self._own_id, Id(content_id(payload)), self._clock.stamp())

    def _sign(self, scope: Scope, first: int, messages: list[Message]) -> Batch:
        return Batch(_NOBODY, scope, 0, messages)
