"""The kinds of message. An author signs a kind's number, which the wire calls its scope.

The table holds every rule in which kinds differ. No other module compares scopes to find one.
"""

import enum
from dataclasses import dataclass

from ..errors import MessageTooLargeError

MAX_MESSAGE_BYTES = 1 << 20
"""The most bytes in one payload, which is 1 MiB. It also bounds all those of a batch together."""


def checked_payload(payload: object, limit: int) -> bytes:
    if not isinstance(payload, bytes | bytearray | memoryview):
        raise TypeError(f"a payload must be bytes, not {type(payload).__name__}; encode it")
    if len(payload := bytes(payload)) > limit:
        raise MessageTooLargeError(
            f"the payload is {len(payload):,} bytes and the limit is {limit:,}; split it"
        )
    return payload


class Scope(enum.IntEnum):
    SWARM = 0
    NEIGHBORS = 1
    CHAT = 2
    GROUP_CHANGE = 3


@dataclass(frozen=True, slots=True, kw_only=True)
class Kind:
    relayed: bool
    """Whether it travels beyond its author's neighbours."""
    delivered: bool
    """Whether the topic's readers get it."""
    stored: bool
    """Whether a history keeps it."""
    filed_by_subject: bool = False
    """Whether its payload starts with a 32-byte id, by which the history finds it."""
    lasting: bool = False
    """Whether the history keeps it beyond the retention."""
    max_bytes: int = MAX_MESSAGE_BYTES


KINDS = {
    Scope.SWARM: Kind(relayed=True, delivered=True, stored=True),
    Scope.NEIGHBORS: Kind(relayed=False, delivered=True, stored=False),
    Scope.CHAT: Kind(relayed=True, delivered=False, stored=True, filed_by_subject=True),
    # A change lasts because an old Add would count again once its Remove had expired.
    Scope.GROUP_CHANGE: Kind(
        relayed=True,
        delivered=False,
        stored=True,
        filed_by_subject=True,
        lasting=True,
        max_bytes=256,
    ),
}
