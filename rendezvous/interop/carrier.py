"""A `Carrier` over iroh-gossip's streams."""

import functools
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from ..errors import ConfigError, LinkError
from ..gossip import codec
from ..gossip.messages import (
    Disconnect,
    Join,
    MembershipMessage,
    Neighbor,
    PeerInfo,
)
from ..peers import Id, IrohRoute, Peer, is_ip
from ..swarm.carrier import Admitted, Opener, TopicHandler
from ..swarm.frames import Frame, FrameHandlers
from .connections import GossipConnections
from .routes import decode_route, encode_route

_MAX_OPENINGS = 128
_MAX_QUEUED = 16


class InteropCarrier:
    def __init__(self, connections: GossipConnections, topic_hash: bytes) -> None:
        self.admitted: dict[bytes, Admitted] = {}
        self._connections = connections
        self._topic = topic_hash
        self._openings: dict[bytes, list[MembershipMessage]] = {}

    @contextmanager
    def attach(self, handler: TopicHandler) -> Iterator[None]:
        if self._topic in self._connections.topics:
            raise ConfigError("an interop topic of this name is open here; use another node")
        self._connections.topics[self._topic] = _Arrivals(self, handler)
        try:
            yield
        finally:
            del self._connections.topics[self._topic]

    def frame_handlers(self) -> FrameHandlers:
        return {}

    def to_info(self, peer: Peer) -> PeerInfo:
        return PeerInfo(bytes(peer.id), encode_route(_route(peer)))

    def to_peer(self, info: PeerInfo) -> Peer:
        return Peer(Id(info.id), iroh=decode_route(info.data or b""), interop=True)

    async def connect(self, peer: Peer) -> None:
        if peer.spki is not None:
            raise LinkError("it is in an ordinary swarm; join without --interop")
        await self._connections.connect(replace(peer, iroh=_route(peer)))

    def send(
        self, peers: Iterable[bytes], frame_type: Frame, body: bytes, *, is_bulk: bool = False
    ) -> None:
        """iroh-gossip has gossip alone, so an interop topic neither announces nor syncs."""
        assert frame_type is Frame.GOSSIP
        for peer in peers:
            if (admitted := self.admitted.get(peer)) is not None:
                admitted.outlet.send(body)

    def reach(
        self, peer: PeerInfo, message: MembershipMessage, *, is_neighbor: bool
    ) -> Opener | None:
        messages = [message]
        # A Rust peer may hold a stale mark for us, and would then not answer. This clears it.
        if isinstance(message, Join | Neighbor) and not is_neighbor:
            messages.insert(0, Disconnect(alive=True))
        if peer.id in self._openings:
            queue = self._openings[peer.id]
            queue += messages[: _MAX_QUEUED - len(queue)]
        elif self.admit(peer.id):
            self._send_all(peer.id, messages)
        elif len(self._openings) < _MAX_OPENINGS:
            self._openings[peer.id] = messages
            return functools.partial(self._open, self.to_peer(peer))
        return None

    def admit(self, peer: bytes) -> bool:
        """Anyone who is connected gets in."""
        if peer not in self.admitted and (remote := self._connections.remotes.get(peer)):
            # Without knowing how long it has listened, we offer it nothing from before.
            self.admitted[peer] = Admitted(remote.stream(self._topic), math.inf)
        return peer in self.admitted

    async def _open(self, peer: Peer) -> None:
        try:
            await self._connections.connect(peer)
        finally:
            messages = self._openings.pop(peer.id)
        self.admit(peer.id)
        self._send_all(peer.id, messages)

    def _send_all(self, peer: bytes, messages: list[MembershipMessage]) -> None:
        for message in messages:
            self.send([peer], Frame.GOSSIP, codec.encode(message))


class _Arrivals:
    """Gives a topic's handler what its streams bring."""

    def __init__(self, carrier: InteropCarrier, handler: TopicHandler) -> None:
        self._carrier = carrier
        self._handler = handler

    def receive(self, peer: bytes, frame: bytes) -> None:
        if self._carrier.admit(peer):
            self._handler.receive(peer, Frame.GOSSIP, frame)

    def ended(self, peer: bytes, reason: str) -> None:
        if self._carrier.admitted.pop(peer, None) is not None:
            self._handler.lost(peer, LinkError(reason))

    def needs(self, peer: bytes) -> bool:
        return self._handler.needs(peer)

    async def pace(self, peer: bytes) -> None:
        await self._handler.pace(peer)


def _route(peer: Peer) -> IrohRoute:
    """In `ID@HOST:PORT`, the address is that of the peer's iroh endpoint."""
    return peer.iroh or IrohRoute(tuple(address for address in peer.addrs if is_ip(address.host)))
