"""One topic's admitted peers, and the dials and tickets that admit more."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field

import trio

from .._base import cbor
from .._base.tasks import Bell
from ..errors import LinkError, ProtocolError, RefusedError
from ..gossip import codec
from ..gossip.messages import Join, MembershipMessage, Neighbor, PeerInfo
from ..identity.policy import MAX_PASSED_ON
from ..identity.succession import Succession, pack_successions, unpack_successions
from ..peers import Id, Peer
from ..transport import Link, Links
from ..transport.links import TOO_MANY_LINKS
from .admission import Ticket
from .carrier import Admitted, Opener
from .frames import Frame, FrameHandlers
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
    is_for_gossip: bool = True
    refusal: RefusedError | None = None
    failure: LinkError | None = None
    changed: Bell = field(default_factory=Bell)


class Sessions:
    """A `Carrier` over the node's links. The switchboard tells it of tickets and endings."""

    def __init__(self, links: Links, channel: int, gate: Gate) -> None:
        self.channel = channel
        self.gate = gate
        self.admitted: dict[bytes, Admitted] = {}
        self.entered = Bell()
        self._links = links
        self._headers = {frame_type: frame_type.header(channel) for frame_type in Frame}
        self._passes: dict[bytes, Pass] = {}
        self._openings: dict[bytes, _Opening] = {}
        self._asked: dict[Link, None] = {}
        """The links on which our ticket has had no answer yet."""

    def frame_handlers(self) -> FrameHandlers:
        return {Frame.SUCCESSIONS: self._on_successions}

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

    def link_to(self, peer: bytes) -> Link:
        return self._passes[peer].link

    def frame(self, frame_type: Frame, body: bytes) -> bytes:
        return self._headers[frame_type] + body

    def send(
        self, peers: Iterable[bytes], frame_type: Frame, body: bytes, *, is_bulk: bool = False
    ) -> None:
        frame = self.frame(frame_type, body)
        for peer in peers:
            if (held := self._passes.get(peer)) is not None:
                (held.link.send_bulk if is_bulk else held.link.send)(frame)

    def reach(
        self, peer: PeerInfo, message: MembershipMessage, *, is_neighbor: bool
    ) -> Opener | None:
        if peer.id in self.admitted:
            self.send([peer.id], Frame.GOSSIP, codec.encode(message))
            return None
        opener = None
        if (opening := self._openings.get(peer.id)) is None:
            if len(self._openings) >= _MAX_OPENINGS:
                return None  # The request that this frame carries will expire.
            opening = self._openings[peer.id] = _Opening()
            opener = functools.partial(self._open, self.to_peer(peer), opening)
        elif not opening.is_for_gossip:
            opening.is_for_gossip = True
            opener = functools.partial(self._follow, peer.id, opening)
        if len(opening.frames) < _MAX_QUEUED:
            if opening.harmless == len(opening.frames) and isinstance(message, Join | Neighbor):
                opening.harmless += 1
            opening.frames.append(self.frame(Frame.GOSSIP, codec.encode(message)))
        return opener

    async def enter(self, peer: Peer) -> None:
        """Have a peer admitted with nothing to tell it, or raise LinkError. Do not cancel this."""
        while (other := self._openings.get(peer.id)) is not None:  # It may have an older route.
            await other.changed.wait()
        if peer.id not in self.admitted:
            if len(self._openings) >= _MAX_OPENINGS:
                raise LinkError(TOO_MANY_LINKS)
            self._openings[peer.id] = opening = _Opening(is_for_gossip=False)
            await self._open(peer, opening)

    def is_opening(self, peer: bytes) -> bool:
        return peer in self._openings

    def expects_answer(self, link: Link) -> bool:
        """A late answer counts too, or we would drop all that its sender goes on to send."""
        opening = self._openings.get(link.peer)
        is_awaited = opening is not None and opening.link is link
        return is_awaited or link in self._asked or link.peer in self.admitted

    def admit(self, link: Link, ticket: Ticket, *, answer: bool) -> None:
        """For a ticket that is for us. UntrustedError if its bearer may not enter even so."""
        chain, policy = ticket.claims.successions, self.gate.policy
        if chain and chain[-1].new == link.peer:
            self._pass_on(policy.follow(chain), link.peer)
        held = self.gate.admit(link, ticket)
        if not self._links.admit(link):
            return
        self._passes[link.peer] = held
        self._asked.pop(link, None)
        self._pass_on(policy.learn(chain), link.peer)
        if answer:
            link.send(self._ticket_frame(Frame.ACCEPT, link))
        if link.peer not in self.admitted:
            age = ticket.age_ms / 1000 + link.session.round_trip  # It aged on its way here.
            self.admitted[link.peer] = Admitted(link, trio.current_time() - age, ticket.is_onlooker)
            self._send_successions([link.peer], tuple(policy.successions.values()))
        if (opening := self._openings.pop(link.peer, None)) is not None:
            for frame in opening.frames[opening.sent if opening.link is link else 0 :]:
                link.send(frame)
            opening.changed.ring()
        self.entered.ring()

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

    def ended(self, link: Link, error: LinkError) -> bool:
        """The link closed, the peer left this topic, or one of us refused the other.

        Returns whether the peer had been admitted.
        """
        if (opening := self._openings.get(link.peer)) is not None:
            if isinstance(error, RefusedError) and opening.link is link:
                opening.refusal = error
            opening.changed.ring()
        self._asked.pop(link, None)
        self._passes.pop(link.peer, None)
        return self.admitted.pop(link.peer, None) is not None

    def leave(self) -> None:
        links = [each.outlet for each in self.admitted.values()]
        links += [opening.link for opening in self._openings.values() if opening.link]
        links += [link for link in self._asked if link.peer not in self._openings]
        for link in links:
            link.send(self._headers[Frame.LEAVE])
        self.admitted.clear()
        self._passes.clear()
        self._asked.clear()
        self._openings.clear()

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
                opening.failure = error
                opening.changed.ring()
                raise

    async def _follow(self, peer: bytes, opening: _Opening) -> None:
        """Share the outcome of an opening that another task is making."""
        while self._openings.get(peer) is opening:
            await opening.changed.wait()
        if opening.failure is not None:
            raise LinkError(str(opening.failure))

    async def _ask(self, link: Link, opening: _Opening) -> None:
        if self._openings.get(link.peer) is not opening:
            return
        # A peer that we then refuse should not have taken us for its neighbour meanwhile.
        opening.link = link
        if link.close_reason is None:
            self._asked[link] = None
        opening.sent = opening.harmless if self.gate.policy.is_sure_of(link.peer) else 0
        for frame in (self._ticket_frame(Frame.ADMIT, link), *opening.frames[: opening.sent]):
            link.send(frame)
        with trio.move_on_after(_ANSWER_SECONDS):
            while self._openings.get(link.peer) is opening and not (
                opening.refusal or link.close_reason
            ):
                await opening.changed.wait()

    def _ticket_frame(self, frame_type: Frame, link: Link) -> bytes:
        return self.frame(frame_type, self.gate.ticket_for(link).encode())

    def _on_successions(self, peer: bytes, body: bytes) -> None:
        self._pass_on(self.gate.policy.learn(unpack_successions(body, MAX_PASSED_ON)), peer)

    def _pass_on(self, news: tuple[Succession, ...], sender: bytes) -> None:
        self._send_successions([peer for peer in self.admitted if peer != sender], news)

    def _send_successions(self, peers: list[bytes], successions: tuple[Succession, ...]) -> None:
        if successions:
            self.send(peers, Frame.SUCCESSIONS, pack_successions(successions))
