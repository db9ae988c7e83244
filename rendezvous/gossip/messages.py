"""The ten messages of the two protocols, in the papers' terms.

Nothing changes them. They are not frozen, because that triples the cost of making one.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

from blake3 import blake3

MAX_ROUND = 0xFFFF


class PeerInfo(NamedTuple):
    id: bytes
    data: bytes | None
    """How to reach it. Opaque here."""


@dataclass(slots=True)
class Join:
    data: bytes | None


@dataclass(slots=True)
class ForwardJoin:
    peer: PeerInfo
    ttl: int


@dataclass(slots=True)
class Shuffle:
    origin: bytes
    peers: tuple[PeerInfo, ...]
    ttl: int


@dataclass(slots=True)
class ShuffleReply:
    peers: tuple[PeerInfo, ...]


@dataclass(slots=True)
class Neighbor:
    high_priority: bool
    data: bytes | None


@dataclass(slots=True)
class Disconnect:
    alive: bool


@dataclass(slots=True)
class Gossip:
    id: bytes
    content: bytes
    round: int | None
    """Hops so far; None for a message to direct neighbours, which goes no further."""

    @classmethod
    def of(cls, content: bytes, round: int | None) -> Self:
        return cls(content_id(content), content, round)


@dataclass(slots=True)
class Prune:
    pass


@dataclass(slots=True)
class Graft:
    id: bytes | None
    round: int


@dataclass(slots=True)
class IHave:
    entries: tuple[tuple[bytes, int], ...]
    """Message ids with their rounds."""


MembershipMessage = Join | ForwardJoin | Shuffle | ShuffleReply | Neighbor | Disconnect
BroadcastMessage = Gossip | Prune | Graft | IHave
GossipMessage = MembershipMessage | BroadcastMessage


def content_id(content: bytes) -> bytes:
    return blake3(content).digest()
