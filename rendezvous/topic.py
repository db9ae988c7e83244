"""The public face of one topic."""

from collections.abc import AsyncIterator, Iterable, Mapping
from dataclasses import dataclass
from typing import TypeVar, final

import trio

from .dht import DhtStatistics
from .errors import ConfigError
from .events import Event, Member, Message, Status
from .messages.kinds import Scope
from .messages.stamps import stamp_at
from .parts import TopicParts
from .peers import Address, Id, Peer
from .swarm.requests import Request
from .transport.stream import Stream

_Part = TypeVar("_Part")

_LAST_SECOND = 1e11


@dataclass(frozen=True, slots=True)
class HistoryStatistics:
    messages: int
    size_bytes: int
    caught_up: int
    sync_requests: int
    sync_bytes: int
    errors: int
    """Reads and writes that failed, as on a full disk."""


@dataclass(frozen=True, slots=True)
class NeighborStatistics:
    peer: Id
    transport: str
    """`tls` or `iroh`."""
    path: str
    """`direct`, `punched` (through NAT) or `relayed`."""
    address: str
    """The far end of the link, or the relay's URL."""
    eager: bool
    """Whether it takes some author's messages from us, and is not just told of them."""


@dataclass(frozen=True, slots=True)
class TopicStatistics:
    neighbors: tuple[NeighborStatistics, ...]
    passive_peers: int
    messages_queued: int
    messages_sent: int
    messages_received: int
    messages_missed: int
    """The sum of the counts of all `Missed` events."""
    messages_untrusted: int
    """Not delivered, because of who wrote them."""
    envelopes_received: int
    """Signed batches, duplicates included."""
    envelopes_duplicate: int
    envelopes_rejected: int
    merge_joins: int
    records_published: int
    records_unreadable: int
    dht: DhtStatistics
    history: HistoryStatistics | None


@final
class Topic:
    """Made by `open_topic`, and usable inside its `async with` block."""

    def __init__(self, parts: TopicParts) -> None:
        self._parts = parts
        self._swarm = parts.swarm
        self._sender = parts.swarm.sender

    def __repr__(self) -> str:
        return f"<rendezvous.Topic of {self.id.hex()[:8]}, {len(self.neighbors)} neighbors>"

    @property
    def id(self) -> Id:
        """This node's key: the `author` that others see on our messages."""
        return Id(self._swarm.links.own_id)

    @property
    def addrs(self) -> tuple[Address, ...]:
        """Where peers can dial this node."""
        return self._swarm.local_peer().addrs

    @property
    def iroh_addrs(self) -> tuple[Address, ...]:
        """The same for its iroh endpoint; empty if it has none."""
        route = self._swarm.local_peer().iroh
        return route.addrs if route else ()

    @property
    def max_message_bytes(self) -> int:
        """1 MiB, or 4,057 in an interop topic."""
        return self._sender.outbox.max_payload_bytes

    @property
    def neighbors(self) -> frozenset[Id]:
        """The few members that we hold links to. Messages reach the others through them."""
        return frozenset(map(Id, self._swarm.links.ids))

    @property
    def members(self) -> Mapping[Id, Member]:
        """Every other live member, as of now. `ConfigError` in an interop topic."""
        view = _unless_interop(self._swarm.members).view
        view.update()
        return dict(view.members)

    @property
    def status(self) -> Status:
        return self._parts.progress.status

    async def wait_joined(self) -> None:
        """Wait until there is at least one neighbour."""
        await self._swarm.wait_joined()

    async def broadcast(self, payload: bytes) -> Id:
        """Queue up to 1 MiB for every other member, and return the message's id.

        Waits while the queue is full. With no neighbour, messages stay queued until there is one.
        """
        return (await self._sender.put(payload, Scope.SWARM)).id

    async def broadcast_neighbors(self, payload: bytes) -> Id:
        """Like `broadcast`, but the message goes to our neighbours and no further."""
        return (await self._sender.put(payload, Scope.NEIGHBORS)).id

    async def flush(self) -> bool:
        """Wait until another member holds all that was broadcast since the last flush.

        False if none is left that could confirm it, so that some of it may be lost. What is still
        in our buffer goes out when a neighbour comes, and another flush then says so.
        """
        return await self._sender.flush()

    async def set_metadata(self, metadata: Mapping[str, str]) -> None:
        """Replace our metadata. `ConfigError` unless it is text of up to 512 bytes in all."""
        await trio.lowlevel.checkpoint()
        self._sender.check_open()
        _unless_interop(self._swarm.members).set_metadata(metadata)

    async def send(self, member: bytes, payload: bytes) -> Id:
        """Give up to 1 MiB to one member, and return the message's id once it has arrived.

        It is not stored in any history. Raises `UnreachableError` or `MessageTooLargeError`.
        """
        return await _unless_interop(self._swarm.direct).send(member, payload)

    async def request(self, member: bytes, payload: bytes) -> bytes:
        """Ask one member, and return its reply. Cancelling this tells the member.

        Raises `UnreachableError` or `MessageTooLargeError`.
        """
        return await _unless_interop(self._swarm.direct).request(member, payload)

    def requests(self) -> AsyncIterator[Request]:
        """What members ask of us. Each goes to one reader, or is refused after 10 s."""
        return _unless_interop(self._swarm.direct).requests

    async def open_stream(self, member: bytes) -> Stream:
        """Return a stream to one member, once it has taken it. Raises `UnreachableError`."""
        return await _unless_interop(self._swarm.direct).open_stream(member)

    def streams(self) -> AsyncIterator[Stream]:
        """What members open to us. Each stream goes to one reader, or is refused after 10 s."""
        return _unless_interop(self._swarm.direct).streams

    def messages(self) -> AsyncIterator[Message]:
        """Other members' messages, from the first that no `messages()` iterator has taken.

        An iterator that falls too far behind raises `LaggedError`, and can then go on.
        """
        return self._swarm.inbox.messages.reader()

    def events(self) -> AsyncIterator[Event]:
        """Messages and all other events, from the first that no `events()` iterator has taken."""
        return self._swarm.inbox.events.reader()

    def history(self, since: float = 0.0) -> AsyncIterator[Message]:
        """The stored messages from Unix time `since` on, our own too, in clock order."""
        self._sender.check_open()
        if self._swarm.archive is None:
            raise ConfigError("history is off; set Config(history=HistoryConfig(retention=...))")
        return self._swarm.archive.read((stamp_at(min(max(since, 0), _LAST_SECOND)), b""))

    async def join_peers(self, peers: Iterable[str | Peer]) -> None:
        """Start to join members given as `ID@HOST:PORT`. Each ends in NeighborUp or JoinFailed."""
        if isinstance(peers, str | bytes):
            raise ConfigError('join_peers takes a list, as in ["ID@HOST:PORT"]')
        self._sender.check_open()
        await self._swarm.joiner.join(
            [peer if isinstance(peer, Peer) else Peer.parse(peer) for peer in peers], each=True
        )

    def change_secret(
        self, secret: str | bytes, *, previous_secret: str | bytes | None = None
    ) -> None:
        """Hold these secrets from now on. Neighbours that share neither are dropped."""
        self._sender.check_open()
        self._parts.change_secrets(secret, previous_secret)

    def statistics(self) -> TopicStatistics:
        swarm, counts = self._swarm, self._parts.records.counts()
        envelopes, duplicates = swarm.spreader.envelope_counts()
        return TopicStatistics(
            neighbors=tuple(
                NeighborStatistics(Id(link.peer), *link.path(), swarm.spreader.is_eager(link.peer))
                for link in swarm.links.outlets()
            ),
            passive_peers=len(swarm.links.views.passive),
            messages_queued=len(swarm.sender.outbox),
            messages_sent=swarm.sender.outbox.sent,
            messages_received=swarm.inbox.received,
            messages_missed=swarm.inbox.missed,
            messages_untrusted=swarm.inbox.untrusted,
            envelopes_received=envelopes,
            envelopes_duplicate=duplicates,
            envelopes_rejected=swarm.inbox.rejected,
            merge_joins=self._parts.progress.merge_joins,
            records_published=counts["published"],
            records_unreadable=counts["unreadable"],
            dht=self._parts.node.dht.statistics(),
            history=self._history_statistics(),
        )

    def _history_statistics(self) -> HistoryStatistics | None:
        archive, catch_up = self._swarm.archive, self._swarm.catch_up
        if archive is None or catch_up is None:
            return None
        return HistoryStatistics(
            archive.log.count,
            archive.log.size_bytes,
            archive.caught_up,
            catch_up.requests,
            catch_up.bytes,
            archive.errors,
        )


def _unless_interop(part: _Part | None) -> _Part:
    if part is None:
        raise ConfigError(
            "an interop topic speaks plain iroh-gossip, which has no members or direct traffic; "
            "use broadcast, or open the topic without interop"
        )
    return part


def topic_parts(topic: Topic) -> TopicParts:
    return topic._parts
