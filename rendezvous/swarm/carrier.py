"""The seam between a topic's overlay and whatever takes its gossip to peers."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol

from ..errors import LinkError
from ..gossip.messages import GossipMessage, MembershipMessage, PeerInfo
from ..peers import Peer
from ..transport.wire import Route
from .announcements import Announcement


class Outlet(Protocol):
    """Our side of the way to one peer."""

    peer: bytes

    @property
    def congested(self) -> bool: ...

    def send(self, frame: bytes) -> None: ...

    def route(self) -> Route: ...

    async def wait_room(self) -> None: ...

    async def confirm(self, on_read: Callable[[], None]) -> bool: ...


@dataclass(frozen=True, slots=True)
class Member:
    outlet: Outlet
    listening_since: float


class CarrierHandler(Protocol):
    def receive(self, peer: bytes, message: GossipMessage) -> None: ...

    def receive_announcements(self, peer: bytes, heard: list[Announcement]) -> None: ...

    def receive_sync(self, peer: bytes, body: bytes) -> None: ...

    def lost(self, peer: bytes, error: LinkError) -> None:
        """The way to the peer ended, or could not be opened."""

    def needs(self, peer: bytes) -> bool: ...

    async def pace(self, peer: bytes) -> None: ...


class Carrier(Protocol):
    members: dict[bytes, Member]
    """The peers that can be sent to at once."""

    def to_info(self, peer: Peer) -> PeerInfo: ...

    def to_peer(self, info: PeerInfo) -> Peer: ...

    async def connect(self, peer: Peer) -> None:
        """Make sure of a connection, or raise LinkError."""

    def send(self, peers: Iterable[bytes], message: GossipMessage) -> None:
        """Send to members. Any other peer has just been reported lost."""

    def reach(self, peer: PeerInfo, message: MembershipMessage) -> None:
        """Send to any peer, dialling it if need be."""

    def send_announcements(self, peers: Iterable[bytes], entries: list[Announcement]) -> None: ...

    def send_sync(self, peers: Iterable[bytes], body: bytes) -> None: ...
