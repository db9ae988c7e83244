"""One topic's admitted peers, and the dials and tickets that admit more."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field

import trio

from .. import cbor
from ..errors import LinkError, ProtocolError, RefusedError
from ..gossip import codec
from ..gossip.messages import GossipMessage, Join, MembershipMessage, Neighbor, PeerInfo
from ..identity.policy import MAX_PASSED_ON
from ..identity.succession import Succession, pack_successions, unpack_successions
from ..peers import Id, Peer
from ..tasks import Bell
from ..transport import Link, Links
from .admission import Ticket
from .announcements import Announcement, decode_announcements
from .carrier import CarrierHandler, Member
from .frames import HEADER_BYTES, Frame
from .gate import Gate, Pass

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
    refusal: RefusedError | None = None
    changed: Bell = field(default_factory=Bell)


class Sessions:
    def __init__(
        self,
        nursery: trio.Nursery,
        links: Links,
        channel: int,
        gate: Gate,
        handler: CarrierHandler,
    ) -> None:
        self.channel = channel
        self.gate = gate
        self.handler = handler
        self.members: dict[bytes, Member] = {}
        self._links = links
        self._gossip_header = Frame.GOSSIP.header(channel)
        self._nursery = nursery
        self._passes: dict[bytes, Pass] = {}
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

    def send_sync(self, peers: Iterable[bytes], body: bytes) -> None:
        self._send(peers, Frame.SYNC.header(self.channel) + body)

    def receive(self, peer: bytes, frame: bytes) -> None:
        if frame[0] == Frame.GOSSIP:
            self.handler.receive(peer, codec.decode(frame, HEADER_BYTES))
        elif frame[0] == Frame.ANNOUNCE:
            self.handler.receive_announcements(peer, decode_announcements(frame[HEADER_BYTES:]))
        elif frame[0] == Frame.SYNC:
            self.handler.receive_sync(peer, frame[HEADER_BYTES:])
        elif frame[0] == Frame.SUCCESSIONS:
            heard = unpack_successions(frame[HEADER_BYTES:], MAX_PASSED_ON)
            self._pass_on(self.gate.policy.learn(heard), peer)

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

    def expects_answer(self, link: Link) -> bool:
        opening = self._openings.get(link.peer)
        return link.peer in self.members or (opening is not None and opening.link is link)

    def admit(self, link: Link, ticket: Ticket, *, answer: bool) -> None:
        """For a ticket that is for us. UntrustedError if its bearer may not enter even so."""
        chain, policy = ticket.claims.successions, self.gate.policy
        if chain and chain[-1].new == link.peer:
            self._pass_on(policy.follow(chain), link.peer)
        self._passes[link.peer] = self.gate.admit(link, ticket)
        self._pass_on(policy.learn(chain), link.peer)
        if answer:
            link.send(self._ticket_frame(Frame.ACCEPT, link))
        link.allow_large_frames()
        if link.peer not in self.members:
            age = ticket.age_ms / 1000 + link.session.round_trip  # It aged on its way here.
            self.members[link.peer] = Member(link, trio.current_time() - age)
            self._send_successions([link.peer], tuple(policy.successions.values()))
        if (opening := self._openings.pop(link.peer, None)) is not None:
            for frame in opening.frames[opening.sent if opening.link is link else 0 :]:
                link.send(frame)
            opening.changed.ring()

    def review(self) -> list[tuple[Link, RefusedError]]:
        """The members that may not stay, now that our secrets or our trust have changed."""
        unwelcome = []
        for peer, held in list(self._passes.items()):
            try:
                self._passes[peer] = self.gate.review(held)
            except RefusedError as error:
                unwelcome.append((held.link, error))
        return unwelcome

    def show_tickets(self) -> None:
        """Tell the members which secrets we hold now, so that they keep us when they drop one."""
        for held in self._passes.values():
            held.link.send(self._ticket_frame(Frame.ACCEPT, held.link))

    def ended(self, link: Link, error: LinkError) -> None:
        """The link closed, the peer left this topic, or one of us refused the other."""
        if (opening := self._openings.get(link.peer)) is not None:
            if isinstance(error, RefusedError) and opening.link is link:
                opening.refusal = error
            opening.changed.ring()
        self._passes.pop(link.peer, None)
        if self.members.pop(link.peer, None) is not None:
            self.handler.lost(link.peer, error)

    def leave(self) -> None:
        links = [member.outlet for member in self.members.values()]
        links += [opening.link for opening in self._openings.values() if opening.link]
        for link in links:
            link.send(Frame.LEAVE.header(self.channel))
        self.members.clear()
        self._passes.clear()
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
                if opening.refusal is not None:
                    raise opening.refusal
                if link.close_reason is None or not attempts_left:
                    raise LinkError(link.close_reason or "it did not answer")
        except LinkError as error:
            if self._openings.get(peer.id) is opening:
                del self._openings[peer.id]
                self.handler.lost(peer.id, error)

    async def _ask(self, link: Link, opening: _Opening) -> None:
        if self._openings.get(link.peer) is not opening:
            return
        # A peer that we then refuse should not have taken us for its neighbour meanwhile.
        opening.link, opening.sent = link, opening.harmless * self.gate.policy.is_sure_of(link.peer)
        for frame in (self._ticket_frame(Frame.ADMIT, link), *opening.frames[: opening.sent]):
            link.send(frame)
        with trio.move_on_after(_ANSWER_SECONDS):
            while self._openings.get(link.peer) is opening and not (
                opening.refusal or link.close_reason
            ):
                await opening.changed.wait()

    def _ticket_frame(self, kind: Frame, link: Link) -> bytes:
        return kind.header(self.channel) + self.gate.ticket_for(link).encode()

    def _pass_on(self, news: tuple[Succession, ...], sender: bytes) -> None:
        self._send_successions([peer for peer in self.members if peer != sender], news)

    def _send_successions(self, peers: list[bytes], successions: tuple[Succession, ...]) -> None:
        if successions:
            self._send(
                peers, Frame.SUCCESSIONS.header(self.channel) + pack_successions(successions)
            )
