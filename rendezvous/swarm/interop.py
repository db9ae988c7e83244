"""A topic as distributed-topic-tracker runs it: iroh-gossip streams and raw payloads."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import trio

from ..errors import ConfigError, LinkError, ProtocolError
from ..events import Message
from ..gossip import codec
from ..gossip.messages import (
    Disconnect,
    Gossip,
    GossipMessage,
    Join,
    MembershipMessage,
    Neighbor,
    PeerInfo,
    content_id,
)
from ..history.batch import Batch, Scope
from ..peers import MAX_IROH_ADDRESSES, Address, Id, IrohRoute, Peer, is_ip, is_relay_url, reach
from ..transport.iroh_gossip import GossipConnections
from .announcements import Announcement
from .carrier import CarrierHandler, Member
from .inbox import Inbox
from .outbox import Outbox

MAX_PAYLOAD_BYTES = 4057
SEEN_SECONDS = 90.0

_NOBODY = Id()
_MAX_OPENINGS = 128
_MAX_QUEUED = 16


def encode_route(route: IrohRoute) -> bytes:
    """iroh-gossip's peer data: an optional relay URL, then a sorted set of socket addresses."""
    url = (route.relay or "").encode()
    packed = sorted((address.pack() for address in route.addrs), key=lambda item: (len(item), item))
    addrs = (bytes([len(p) == 18]) + p[:-2] + codec.varint(int.from_bytes(p[-2:])) for p in packed)
    relay = b"\1" + codec.varint(len(url)) + url if url else b"\0"
    return relay + codec.varint(len(packed)) + b"".join(addrs)


def decode_route(data: bytes) -> IrohRoute:
    reader, addrs = codec.Reader(data), []
    try:
        url = reader.take(reader.number(0xFFFF)).decode(errors="replace") if reader.flag() else None
        for _ in range(reader.number(0xFFFF)):
            host = reader.take(16 if reader.flag() else 4)
            addrs.append(Address.unpack(host + reader.number(0xFFFF).to_bytes(2)))
    except ProtocolError:  # Empty means no addresses, and Rust relays bad data as it is.
        return IrohRoute()
    usable = tuple(address for address in addrs if address.port and reach(address.host))
    return IrohRoute(usable[: 2 * MAX_IROH_ADDRESSES], url if is_relay_url(url) else None)


class RawInbox(Inbox):
    @property
    def acceptance_window(self) -> float:
        return SEEN_SECONDS

    def check(self, sender: bytes, gossip: Gossip) -> Batch | None:
        message = Message(gossip.content, _NOBODY, Id(gossip.id), self._clock.stamp())
        return Batch(
            _NOBODY, Scope.NEIGHBORS if gossip.round is None else Scope.SWARM, 0, (message,)
        )


class RawOutbox(Outbox):
    max_payload_bytes = MAX_PAYLOAD_BYTES
    max_batch = 1

    def encode(self, batch: Batch) -> bytes:
        return batch.messages[0].payload

    def _sign(self, batch: Batch) -> Batch:
        return batch._replace(author=_NOBODY)

    def _identify(self, stamp: int, payload: bytes) -> Id:
        return Id(content_id(payload))


class InteropCarrier:
    def __init__(
        self,
        nursery: trio.Nursery,
        connections: GossipConnections,
        topic_hash: bytes,
        handler: CarrierHandler,
    ) -> None:
        self.members: dict[bytes, Member] = {}
        self.pace = handler.pace
        self._nursery = nursery
        self._connections = connections
        self._topic = topic_hash
        self._handler = handler
        self._openings: dict[bytes, list[MembershipMessage]] = {}

    @contextmanager
    def attach(self) -> Iterator[None]:
        if self._connections.topics.setdefault(self._topic, self) is not self:
            raise ConfigError("an interop topic of this name is open here; use another node")
        try:
            yield
        finally:
            del self._connections.topics[self._topic]

    def to_info(self, peer: Peer) -> PeerInfo:
        return PeerInfo(bytes(peer.id), encode_route(_route(peer)))

    def to_peer(self, info: PeerInfo) -> Peer:
        return Peer(Id(info.id), iroh=decode_route(info.data or b""), interop=True)

    async def connect(self, peer: Peer) -> None:
        if peer.spki is not None:
            raise LinkError("it is in an ordinary swarm; join without --interop")
        await self._connections.connect(replace(peer, iroh=_route(peer)))

    def send(self, peers: Iterable[bytes], message: GossipMessage) -> None:
        frame = codec.encode(message)
        for peer in peers:
            if (member := self.members.get(peer)) is not None:
                member.outlet.send(frame)

    def reach(self, peer: PeerInfo, message: MembershipMessage) -> None:
        messages = [message]
        # A Rust peer may hold a stale mark for us, and would then not answer. This clears it.
        if isinstance(message, Join | Neighbor) and not self._handler.needs(peer.id):
            messages.insert(0, Disconnect(alive=True))
        if peer.id in self._openings:
            queue = self._openings[peer.id]
            queue += messages[: _MAX_QUEUED - len(queue)]
        elif self._enrol(peer.id):
            for each in messages:
                self.send([peer.id], each)
        elif len(self._openings) < _MAX_OPENINGS:
            self._openings[peer.id] = messages
            self._nursery.start_soon(self._open, self.to_peer(peer))

    def send_announcements(self, peers: Iterable[bytes], entries: list[Announcement]) -> None:
        """iroh-gossip has no message for them, so the actors of an interop topic make none."""

    def send_sync(self, peers: Iterable[bytes], body: bytes) -> None:
        """Nor for this, so an interop topic keeps no history."""

    def receive(self, peer: bytes, frame: bytes) -> None:
        if self._enrol(peer):
            self._handler.receive(peer, codec.decode(frame))

    def ended(self, peer: bytes, reason: str) -> None:
        if self.members.pop(peer, None) is not None:
            self._handler.lost(peer, LinkError(reason))

    def needs(self, peer: bytes) -> bool:
        return self._handler.needs(peer)

    def _enrol(self, peer: bytes) -> bool:
        if peer not in self.members and (remote := self._connections.remotes.get(peer)):
            # Without knowing how long it has listened, we offer it nothing from before.
            self.members[peer] = Member(remote.stream(self._topic), math.inf)
        return peer in self.members

    async def _open(self, peer: Peer) -> None:
        try:
            await self._connections.connect(peer)
        except LinkError as error:
            del self._openings[peer.id]
            self._handler.lost(peer.id, error)
        else:
            self._enrol(peer.id)
            for message in self._openings.pop(peer.id):
                self.send([peer.id], message)


def _route(peer: Peer) -> IrohRoute:
    """In `ID@HOST:PORT`, the address is that of the peer's iroh endpoint."""
    return peer.iroh or IrohRoute(tuple(address for address in peer.addrs if is_ip(address.host)))
