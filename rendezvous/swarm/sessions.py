"""One topic's admitted peers, and the dials and tickets that admit more."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import trio

from .. import cbor
from ..clock import WallClock, unix_minute
from ..errors import LinkError, ProtocolError, RefusedError
from ..gossip import codec
from ..gossip.messages import GossipMessage, Join, MembershipMessage, Neighbor, PeerInfo
from ..peers import Id, Peer
from ..tasks import Bell
from ..transport import Link, Links
from .admission import Credentials, Ticket
from .announcements import Announcement, decode_announcements
from .carrier import CarrierHandler, Member
from .frames import HEADER_BYTES, Frame

_MAX_OPENINGS = 128
_MAX_QUEUED = 16
_ANSWER_SECONDS = 10.0
_ATTEMPTS = 2
"""A link that loses a simultaneous dial closes before it has answered."""


@dataclass
class _Opening:
    frames: list[bytes] = field(default_factory=list)
    harmless: int = 0
    """How many of the first frames tell of us alone, and so need not wait for the peer's proof."""
    link: Link | None = None
    sent: int = 0
    refused: bool = False
    changed: Bell = field(default_factory=Bell)


class Sessions:
    def __init__(
        self,
        nursery: trio.Nursery,
        links: Links,
        own_id: bytes,
        channel: int,
        credentials: Credentials,
        wall_clock: WallClock,
        tolerance: float,
        handler: CarrierHandler,
    ) -> None:
        self.channel = channel
        self._links = links
        self.handler = handler
        self.members: dict[bytes, Member] = {}
        self._gossip_header = Frame.GOSSIP.header(channel)
        self._nursery = nursery
        self._own_id = own_id
        self._credentials = credentials
        self._wall_clock = wall_clock
        self._slack_minutes = math.ceil(tolerance / 60) + 1
        self._opened_at = trio.current_time()
        self._openings: dict[bytes, _Opening] = {}

    @staticmethod
    @functools.lru_cache(maxsize=4096)
    def to_info(peer: Peer) -> PeerInfo:
        return PeerInfo(bytes(peer.id), cbor.encode(peer.route()))

    @staticmethod
    @functools.lru_cache(maxsize=4096)
    def to_peer(info: PeerInfo) -> Peer:
        try:
            return Peer.from_route(info.id, cbor.decode(info.data or b""))
        except ProtocolError:  # It is hearsay, so its relay is not to blame.
            return Peer(Id(info.id))

    async def connect(self, peer: Peer) -> None:
        await self._links.connect(peer)

    def send(self, peers: Iterable[bytes], message: GossipMessage) -> None:
        self._send(peers, self._gossip_header + codec.encode(message))

    def send_announcements(self, peers: Iterable[bytes], entries: list[Announcement]) -> None:
        self._send(peers, Frame.ANNOUNCE.header(self.channel) + cbor.encode(entries))

    def receive(self, peer: bytes, frame: bytes) -> None:
        if frame[0] == Frame.GOSSIP:
            self.handler.receive(peer, codec.decode(frame, HEADER_BYTES))
        elif frame[0] == Frame.ANNOUNCE:
            self.handler.receive_announcements(peer, decode_announcements(frame[HEADER_BYTES:]))

    def reach(self, peer: PeerInfo, message: MembershipMessage) -> None:
        if peer.id in self.members:
            self.send([peer.id], message)
            return
        if (opening := self._openings.get(peer.id)) is None:
            if len(self._openings) >= _MAX_OPENINGS:
                return  # The request that this frame carries will expire.
            opening = self._openings[peer.id] = _Opening()
            self._nursery.start_soon(self._open, self.to_peer(peer), opening)
        if len(opening.frames) < _MAX_QUEUED:
            is_next = opening.harmless == len(opening.frames)
            opening.harmless += is_next and isinstance(message, Join | Neighbor)
            opening.frames.append(self._gossip_header + codec.encode(message))

    def needs(self, peer: bytes) -> bool:
        return peer in self._openings or (peer in self.members and self.handler.needs(peer))

    def accepts(self, link: Link, ticket: Ticket) -> bool:
        is_fresh = abs(ticket.minute - unix_minute(self._wall_clock())) <= self._slack_minutes
        return is_fresh and self._credentials.accepts(ticket, link.session.id, link.peer)

    def admit(self, link: Link, ticket: Ticket, *, answer: bool) -> None:
        if answer:
            link.send(self._ticket_frame(Frame.ACCEPT, link))
        link.allow_large_frames()
        self.members[link.peer] = Member(link, trio.current_time() - ticket.age_ms / 1000)
        if (opening := self._openings.pop(link.peer, None)) is not None:
            for frame in opening.frames[opening.sent if opening.link is link else 0 :]:
                link.send(frame)
            opening.changed.ring()

    def refused(self, link: Link) -> None:
        if (opening := self._openings.get(link.peer)) is not None and opening.link is link:
            opening.refused = True
            opening.changed.ring()

    def ended(self, link: Link, reason: str) -> None:
        """The link closed, or the peer left this topic."""
        if (opening := self._openings.get(link.peer)) is not None:
            opening.changed.ring()
        if self.members.pop(link.peer, None) is not None:
            self.handler.lost(link.peer, LinkError(reason))

    def leave(self) -> None:
        links = [member.outlet for member in self.members.values()]
        links += [opening.link for opening in self._openings.values() if opening.link]
        for link in links:
            link.send(Frame.LEAVE.header(self.channel))
        self.members.clear()
        self._openings.clear()

    def _send(self, peers: Iterable[bytes], frame: bytes) -> None:
        for peer in peers:
            if (member := self.members.get(peer)) is not None:
                member.outlet.send(frame)

    async def _open(self, peer: Peer, opening: _Opening) -> None:
        try:
            for attempts_left in reversed(range(_ATTEMPTS)):
                link = await self._links.connect(peer)
                await self._ask(link, opening)
                if self._openings.get(peer.id) is not opening:
                    return
                if opening.refused:
                    raise RefusedError("it does not have this topic with this secret")
                if link.close_reason is None or not attempts_left:
                    raise LinkError(link.close_reason or "it did not answer")
        except LinkError as error:
            if self._openings.get(peer.id) is opening:
                del self._openings[peer.id]
                self.handler.lost(peer.id, error)

    async def _ask(self, link: Link, opening: _Opening) -> None:
        if self._openings.get(link.peer) is not opening:
            return
        opening.link, opening.sent = link, opening.harmless
        for frame in (self._ticket_frame(Frame.ADMIT, link), *opening.frames[: opening.sent]):
            link.send(frame)
        with trio.move_on_after(_ANSWER_SECONDS):
            while self._openings.get(link.peer) is opening and not (
                opening.refused or link.close_reason
            ):
                await opening.changed.wait()

    def _ticket_frame(self, kind: Frame, link: Link) -> bytes:
        minute, age = unix_minute(self._wall_clock()), trio.current_time() - self._opened_at
        ticket = self._credentials.issue(link.session.id, self._own_id, minute, age)
        return kind.header(self.channel) + ticket.encode()
