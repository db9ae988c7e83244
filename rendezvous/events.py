"""What a topic tells its readers."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field

from .peers import Id


@dataclass(frozen=True, slots=True)
class Message:
    """A payload from another member, with its author's signature already checked."""

    payload: bytes
    author: Id
    """Empty in an interop topic, whose messages have no author."""
    id: Id
    stamp: int
    """The author's hybrid logical clock. A reply always has a higher stamp than its cause."""
    catch_up: bool = False
    name: str | None = field(default=None, compare=False)
    """Its author's, as the list of members had it when this was delivered."""
    direct: bool = False
    """Whether it was sent to us alone."""

    @property
    def timestamp(self) -> float:
        """The stamp as Unix seconds."""
        return (self.stamp >> 16) / 1000


@dataclass(frozen=True, slots=True)
class Member:
    """Another node in the swarm, as it describes itself."""

    id: Id
    name: str | None
    """None if it has none, or claims one that is pinned to another key here."""
    metadata: Mapping[str, str] = field(hash=False)


@dataclass(frozen=True, slots=True)
class MemberUp:
    member: Member


@dataclass(frozen=True, slots=True)
class MemberChanged:
    """Its metadata or its name is new."""

    member: Member


@dataclass(frozen=True, slots=True)
class MemberDown:
    member: Member
    reason: str
    """`left`, `lost` (a crash or a split), `restarted` (a `MemberUp` follows) or `untrusted`."""


@dataclass(frozen=True, slots=True)
class NeighborUp:
    peer: Id


@dataclass(frozen=True, slots=True)
class NeighborDown:
    peer: Id
    reason: str


IT_LEFT = "it left"
IT_MADE_ROOM = "it made room for another peer"
WE_MADE_ROOM = "we made room for another peer"
EVICTIONS = (IT_MADE_ROOM, WE_MADE_ROOM)
"""The reasons of a `NeighborDown` whose peer is still in the swarm."""


@dataclass(frozen=True, slots=True)
class JoinFailed:
    """A peer that we were asked to join could not be joined."""

    peer: Id
    reason: str
    refused: bool = False
    """It was reached, but does not share this topic and secret."""
    clock_offset: float | None = None
    """Seconds by which its clock is ahead of ours, when that was the cause."""
    untrusted: bool = False
    """It shares the secret, but one side does not trust the other's key."""


NO_ROOM = "it has no room for us"
TWIN_PREFERRED = "it keeps another node that runs with our id"


def has_answered(failure: JoinFailed) -> bool:
    """Whether the peer is alive and can be dialled."""
    is_turned_away = failure.reason in (NO_ROOM, TWIN_PREFERRED)
    return failure.refused or failure.clock_offset is not None or is_turned_away


@dataclass(frozen=True, slots=True)
class Lagged:
    """This reader fell behind, and the `count` events before the next one were dropped."""

    count: int


@dataclass(frozen=True, slots=True)
class Missed:
    """The next `count` messages of this author will never be delivered: no neighbour has them."""

    author: Id
    count: int


class State(enum.StrEnum):
    SEARCHING = "searching"
    DHT_UNREACHABLE = "dht_unreachable"
    NOBODY_HERE = "nobody_here"
    WRONG_SECRET = "wrong_secret"
    PEERS_UNREACHABLE = "peers_unreachable"
    NOT_TRUSTED = "not_trusted"
    CLOCK_SKEW = "clock_skew"
    JOINED = "joined"


@dataclass(frozen=True, slots=True)
class Status:
    """Whether we have a neighbour, and if not, why not."""

    state: State
    detail: str


JOINED = Status(State.JOINED, "connected to the swarm")

Event = (
    Message
    | NeighborUp
    | NeighborDown
    | JoinFailed
    | Lagged
    | Missed
    | Status
    | MemberUp
    | MemberChanged
    | MemberDown
)
