"""The seam between a topic and whatever takes its frames to peers.

A `Carrier` only sends, and knows nothing of the parts above it. What arrives is given to a
`TopicHandler`, by whoever reads the connections.
"""

from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from typing import Protocol

from ..errors import LinkError
from ..gossip.messages import MembershipMessage, PeerInfo
from ..peers import Peer
from ..transport.wire import WirePath
from .frames import Frame, FrameHandlers

Opener = Callable[[], Awaitable[None]]
"""Opens the way to a peer and sends what waited for that, or raises `LinkError`."""


class Outlet(Protocol):
    """Our side of the way to one peer."""

    peer: bytes

    @property
    def congested(self) -> bool: ...

    @property
    def progress(self) -> int:
        """A number that grows while long frames are moving."""

    def send(self, frame: bytes) -> None: ...

    def path(self) -> WirePath: ...

    async def wait_room(self) -> None: ...

    async def confirm(self) -> bool:
        """Wait until the peer has read all that has left. False if the way ends first."""


@dataclass(frozen=True, slots=True)
class Admitted:
    outlet: Outlet
    listening_since: float
    """When the peer opened the topic, on our monotonic clock."""
    is_onlooker: bool = False
    """Whether it reads nothing, like `rendezvous doctor`. It is given no broadcasts."""


class TopicHandler(Protocol):
    def receive(self, peer: bytes, frame_type: int, body: bytes) -> None: ...

    def lost(self, peer: bytes, error: LinkError) -> None:
        """The way to an admitted peer has ended."""

    def needs(self, peer: bytes) -> bool:
        """Whether to keep the way to a peer open while it is quiet."""

    async def pace(self, peer: bytes) -> None:
        """Wait, briefly, if what the peer brings cannot be passed on."""


class Carrier(Protocol):
    admitted: dict[bytes, Admitted]
    """The peers that can be sent to at once."""

    def frame_handlers(self) -> FrameHandlers:
        """For the frames that are the carrier's own business."""

    def to_info(self, peer: Peer) -> PeerInfo: ...

    def to_peer(self, info: PeerInfo) -> Peer: ...

    async def connect(self, peer: Peer) -> None:
        """Make sure of a connection, or raise LinkError."""

    def send(
        self, peers: Iterable[bytes], frame_type: Frame, body: bytes, *, is_bulk: bool = False
    ) -> None:
        """Send to admitted peers, for any other has just been reported lost.

        Bulk keeps its order, and lets other frames pass.
        """

    def reach(
        self, peer: PeerInfo, message: MembershipMessage, *, is_neighbor: bool
    ) -> Opener | None:
        """Send to any peer. If that takes a new dial, the caller must run the opener."""
