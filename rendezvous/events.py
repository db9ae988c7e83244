"""What a topic tells its readers."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field

from .peers import Id


@dataclass(frozen=True, slots=True)
class Message:
    """A message from another member. Its author's signature has already been checked."""

    payload: bytes
    """The bytes that the author sent."""
    author: Id
    """The id of the member that sent it. It is empty in an interop topic, which has no authors."""
    id: Id
    """The message's own id, which is the one that its author got back on sending it."""
    stamp: int
    """A number that orders messages. A reply always has a higher stamp than its cause."""
    catch_up: bool = False
    """Whether it came from another member's history, and so may be out of order."""
    name: str | None = field(default=None, compare=False)
    """The author's name, as `Topic.members` had it when the message was delivered."""
    direct: bool = False
    """Whether it was sent to this node alone, with `Topic.send`."""

    @property
    def timestamp(self) -> float:
        """The time of sending in Unix seconds, as the stamp gives it."""
        return (self.stamp >> 16) / 1000


@dataclass(frozen=True, slots=True)
class Member:
    """Another node in the swarm, as it describes itself."""

    id: Id
    """The member's public key, by which `Topic.send` and `Topic.request` address it."""
    name: str | None
    """Its `Config.name`. This is None if it has none, or if the name belongs to another key here.
    """
    metadata: Mapping[str, str] = field(hash=False)
    """What it has set with `Config.metadata` or `Topic.set_metadata`."""


@dataclass(frozen=True, slots=True)
class MemberUp:
    """A member has joined the swarm, or has come back."""

    member: Member
    """The member that is now in `Topic.members`."""


@dataclass(frozen=True, slots=True)
class MemberChanged:
    """A member has new metadata or a new name."""

    member: Member
    """The member as it is now."""


@dataclass(frozen=True, slots=True)
class MemberDown:
    """A member is no longer in `Topic.members`."""

    member: Member
    """The member as it was last known."""
    reason: str
    """Why the member is gone.

    - `left`: It closed the topic.
    - `lost`: It crashed, froze, or is on the far side of a split in the network.
    - `restarted`: It started again under the same key. A `MemberUp` follows.
    - `untrusted`: This node no longer trusts its key.
    """


@dataclass(frozen=True, slots=True)
class NeighborUp:
    """This node has a new neighbour, which is a member that it exchanges broadcasts with."""

    peer: Id
    """The neighbour's id."""


@dataclass(frozen=True, slots=True)
class NeighborDown:
    """A member is no longer this node's neighbour. It may still be in the swarm."""

    peer: Id
    """The former neighbour's id."""
    reason: str
    """What happened, in words for a person to read."""


IT_LEFT = "it left"
IT_MADE_ROOM = "it made room for another peer"
WE_MADE_ROOM = "we made room for another peer"
EVICTIONS = (IT_MADE_ROOM, WE_MADE_ROOM)
"""The reasons of a `NeighborDown` whose peer is still in the swarm."""


@dataclass(frozen=True, slots=True)
class JoinFailed:
    """An attempt to join the swarm through one peer has failed."""

    peer: Id
    """The id of the peer that was tried."""
    reason: str
    """What went wrong, in words for a person to read."""
    refused: bool = False
    """Whether the peer was reached, but one side did not admit the other to this topic."""
    clock_offset: float | None = None
    """The seconds by which the peer's clock is ahead of ours, if that was the cause."""
    untrusted: bool = False
    """Whether the peer has the secret, but one side does not trust the other's key."""


NO_ROOM = "it has no room for us"
TWIN_PREFERRED = "it keeps another node that runs with our id"


def has_answered(failure: JoinFailed) -> bool:
    """Whether the peer is alive and can be dialled."""
    is_turned_away = failure.reason in (NO_ROOM, TWIN_PREFERRED)
    return failure.refused or failure.clock_offset is not None or is_turned_away


@dataclass(frozen=True, slots=True)
class Lagged:
    """This reader of `Topic.events` fell too far behind, and its oldest events were dropped."""

    count: int
    """The number of events that were dropped before the next one."""


@dataclass(frozen=True, slots=True)
class Missed:
    """Some of one author's messages will never be delivered, because no neighbour has them."""

    author: Id
    """The id of the member that sent them."""
    count: int
    """The number of messages that were missed."""


class State(enum.StrEnum):
    """How far a topic has come in joining its swarm."""

    SEARCHING = "searching"
    """The node is looking for members, or is dialling those that it found."""
    DHT_UNREACHABLE = "dht_unreachable"
    """No DHT node answers. Check the routers, and that UDP is allowed out."""
    NOBODY_HERE = "nobody_here"
    """The search works, but no other member has been found."""
    WRONG_SECRET = "wrong_secret"
    """Others use this topic's name with another secret, or a peer refused ours."""
    PEERS_UNREACHABLE = "peers_unreachable"
    """Members were found, but none of them could be dialled."""
    NOT_TRUSTED = "not_trusted"
    """A peer has the secret, but one side does not trust the other's key."""
    CLOCK_SKEW = "clock_skew"
    """A peer's clock is too far from ours, or ours is years behind."""
    JOINED = "joined"
    """The node has at least one neighbour."""


@dataclass(frozen=True, slots=True)
class Status:
    """Whether this node has joined the swarm, and if not, why not."""

    state: State
    """The state, for a program to act on."""
    detail: str
    """The cause and any cure, in words for a person to read."""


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
"""Anything that `Topic.events` yields. A later release may add kinds."""
