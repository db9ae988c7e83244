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
_SWARM = Scope.SWARM  # Looking up a member of an enum is slow.


@dataclass(frozen=True, slots=True)
class HistoryStatistics:
    """The size of a topic's history, and the work of keeping it in step with others."""

    messages: int
    """The number of messages that are stored."""
    size_bytes: int
    """The bytes that count against `HistoryConfig.max_bytes`."""
    caught_up: int
    """The number of messages that came from other members' histories."""
    sync_requests: int
    """The number of requests that we have made of other members' histories."""
    sync_bytes: int
    """The bytes that were sent and received to keep the histories in step."""
    errors: int
    """The number of reads and writes that failed, as on a full disk."""


@dataclass(frozen=True, slots=True)
class NeighborStatistics:
    """How this node is linked to one neighbour."""

    peer: Id
    """The neighbour's id."""
    transport: str
    """What carries the link, which is `tls` or `iroh`."""
    path: str
    """The link's way, which is `direct`, `punched` (through NAT) or `relayed`."""
    address: str
    """The far end of the link, or the relay's URL."""
    eager: bool
    """Whether it takes some author's messages from us, and is not just told of them."""


@dataclass(frozen=True, slots=True)
class TopicStatistics:
    """What `Topic.statistics` returns. The counts are from the opening of the topic."""

    neighbors: tuple[NeighborStatistics, ...]
    """The link to each neighbour."""
    passive_peers: int
    """The number of spare peers that could replace a lost neighbour."""
    messages_queued: int
    """The number of our broadcasts that wait to be sent."""
    messages_sent: int
    """The number of our broadcasts that have left the queue."""
    messages_received: int
    """The number of other members' messages that were delivered here."""
    messages_missed: int
    """The sum of the counts of all `Missed` events."""
    messages_untrusted: int
    """The number of messages that were not delivered, because we do not trust their authors."""
    envelopes_received: int
    """The number of signed batches of messages that arrived, duplicates included."""
    envelopes_duplicate: int
    """The number of those batches that we had already."""
    envelopes_rejected: int
    """The number of batches that were refused, as for a wrong signature or time."""
    merge_joins: int
    """The number of peers that we tried to join because they seemed to be in a second swarm."""
    records_published: int
    """The number of records that we have left for newcomers."""
    records_unreadable: int
    """The number of values on the DHT that our secret did not open."""
    dht: DhtStatistics
    """The counters of the node's DHT client."""
    history: HistoryStatistics | None
    """The counters of the history, or None if it is off."""


@final
class Topic:
    """This node's place in the swarm of all who share one name and one secret.

    Get one from `open_topic` or `Node.open_topic`, and use it inside its `async with` block. When
    the block ends, its iterators end too. No call has a timeout, so use trio's cancel scopes.
    """

    def __init__(self, parts: TopicParts) -> None:
        self._parts = parts
        self._swarm = parts.swarm
        self._sender = parts.swarm.sender

    def __repr__(self) -> str:
        return f"<rendezvous.Topic of {self.id.hex()[:8]}, {len(self.neighbors)} neighbors>"

    @property
    def id(self) -> Id:
        """This node's public key, which others see as the author of our messages."""
        return Id(self._swarm.links.own_id)

    @property
    def addrs(self) -> tuple[Address, ...]:
        """The TCP addresses at which peers can dial this node."""
        return self._swarm.local_peer().addrs

    @property
    def iroh_addrs(self) -> tuple[Address, ...]:
        """The addresses of this node's iroh endpoint. There are none if iroh is off."""
        route = self._swarm.local_peer().iroh
        return route.addrs if route else ()

    @property
    def max_message_bytes(self) -> int:
        """The most bytes in one payload, which is 1 MiB, or 4,057 in an interop topic."""
        return self._sender.outbox.max_payload_bytes

    @property
    def neighbors(self) -> frozenset[Id]:
        """The ids of the few members that we are linked to. They pass messages on to the rest."""
        return frozenset(map(Id, self._swarm.links.ids))

    @property
    def members(self) -> Mapping[Id, Member]:
        """A snapshot of every other live member, by its id.

        It fills a moment after `wait_joined` returns.

        Raises:
            ConfigError: This is an interop topic.
        """
        view = _unless_interop(self._swarm.members).view
        view.update()
        return dict(view.members)

    @property
    def status(self) -> Status:
        """Whether this node has joined the swarm, and if not, why not."""
        return self._parts.progress.status

    async def wait_joined(self) -> None:
        """Wait until there is at least one neighbour.

        Raises:
            ClosedError: The topic is closed.
        """
        await self._swarm.wait_joined()

    async def broadcast(self, payload: bytes) -> Id:
        """Queue a message for every other member, and return its id.

        This waits only while the queue is full. With no neighbour, messages stay queued until there
        is one. If the call is cancelled or raises, nothing was queued.

        Raises:
            MessageTooLargeError: The payload is over `max_message_bytes`.
            TypeError: The payload is not bytes.
            ClosedError: The topic is closed.
        """
        return (await self._sender.put(payload, _SWARM)).id

    async def broadcast_neighbors(self, payload: bytes) -> Id:
        """Like `broadcast`, but the message goes to our neighbours and no further.

        A reader that misses such a message is not told.

        Raises:
            MessageTooLargeError: The payload is over `max_message_bytes`.
            TypeError: The payload is not bytes.
            ClosedError: The topic is closed.
        """
        return (await self._sender.put(payload, Scope.NEIGHBORS)).id

    async def flush(self) -> bool:
        """Wait until another member holds all that was broadcast since the last flush.

        Return True once one does, or False if no neighbour is left that could confirm it. After
        False, what is still in our buffer goes to the next neighbour, and a later flush says so.
        Messages that have never left the queue make this wait until there is a neighbour.

        Raises:
            ClosedError: The topic is closed.
        """
        return await self._sender.flush()

    async def set_metadata(self, metadata: Mapping[str, str]) -> None:
        """Replace the metadata that other members see in their `Member` for this node.

        Raises:
            ConfigError: The keys and values are not text of up to 512 bytes in all, or this is an
                interop topic.
            ClosedError: The topic is closed.
        """
        await trio.lowlevel.checkpoint()
        self._sender.check_open()
        _unless_interop(self._swarm.members).set_metadata(metadata)

    async def send(self, member: bytes, payload: bytes) -> Id:
        """Send a message to one member, and return its id once it has arrived.

        The member reads it as a `Message` whose `direct` is true. No other member carries it, and
        no history stores it.

        Raises:
            UnreachableError: The message did not get through.
            MessageTooLargeError: The payload is over `max_message_bytes`.
            TypeError: The payload is not bytes.
            ConfigError: `member` is not another node's id, or this is an interop topic.
            ClosedError: The topic is closed.
        """
        return await _unless_interop(self._swarm.direct).send(member, payload)

    async def request(self, member: bytes, payload: bytes) -> bytes:
        """Ask one member, and return its reply.

        The member takes it from `requests`, and may take as long as it likes to reply. If this call
        is cancelled, the member is told.

        Raises:
            UnreachableError: The request did not get through, or got no reply.
            MessageTooLargeError: The payload is over `max_message_bytes`.
            TypeError: The payload is not bytes.
            ConfigError: `member` is not another node's id, or this is an interop topic.
            ClosedError: The topic is closed.
        """
        return await _unless_interop(self._swarm.direct).request(member, payload)

    def requests(self) -> AsyncIterator[Request]:
        """Iterate over the requests that members make of this node.

        Several tasks may do so, and each request goes to one of them. A request that nobody takes
        within 10 s is refused.

        Raises:
            ConfigError: This is an interop topic.
        """
        return _unless_interop(self._swarm.direct).requests

    async def open_stream(self, member: bytes) -> Stream:
        """Open a stream of bytes to one member, and return it once the member has taken it.

        Raises:
            UnreachableError: The member was not reached, or did not take the stream.
            ConfigError: `member` is not another node's id, or this is an interop topic.
            ClosedError: The topic is closed.
        """
        return await _unless_interop(self._swarm.direct).open_stream(member)

    def streams(self) -> AsyncIterator[Stream]:
        """Iterate over the streams that members open to this node.

        Several tasks may do so, and each stream goes to one of them. A stream that nobody takes
        within 10 s is refused.

        Raises:
            ConfigError: This is an interop topic.
        """
        return _unless_interop(self._swarm.direct).streams

    def messages(self) -> AsyncIterator[Message]:
        """Iterate over other members' messages.

        The topic collects them from the moment it opens. A new iterator starts at the first message
        that no earlier one has taken, and iterators that run side by side each see everything. Only
        `events` tells of messages that were missed.

        Raises:
            LaggedError: The iterator fell too far behind, and lost messages. It can be read on.
        """
        return self._swarm.inbox.messages.reader()

    def events(self) -> AsyncIterator[Event]:
        """Iterate over messages and every other `Event`.

        A new iterator starts at the first event that no earlier one has taken. One that falls too
        far behind yields `Lagged`.
        """
        return self._swarm.inbox.events.reader()

    def history(self, since: float = 0.0) -> AsyncIterator[Message]:
        """Iterate over the stored messages from Unix time `since` on, ours too, in stamp order.

        Raises:
            ConfigError: History is off. Set `HistoryConfig.retention` to turn it on.
            ClosedError: The topic is closed.
        """
        self._sender.check_open()
        if self._swarm.archive is None:
            raise ConfigError("history is off; set Config(history=HistoryConfig(retention=...))")
        return self._swarm.archive.read((stamp_at(min(max(since, 0), _LAST_SECOND)), b""))

    async def join_peers(self, peers: Iterable[str | Peer]) -> None:
        """Start to join the swarm through these members, without the DHT.

        Each is a `Peer`, or text of the form `ID@HOST:PORT`. The outcome comes later, in `events`,
        as a `NeighborUp` or a `JoinFailed`.

        Raises:
            ConfigError: `peers` is not a list of such items.
            ClosedError: The topic is closed.
        """
        if isinstance(peers, str | bytes):
            raise ConfigError('join_peers takes a list, as in ["ID@HOST:PORT"]')
        self._sender.check_open()
        await self._swarm.joiner.join(
            [peer if isinstance(peer, Peer) else Peer.parse(peer) for peer in peers], each=True
        )

    def change_secret(
        self, secret: str | bytes, *, previous_secret: str | bytes | None = None
    ) -> None:
        """Use another secret from now on, and optionally go on accepting a previous one.

        Neighbours that share neither are dropped.

        Raises:
            ConfigError: A secret is empty, the node has this topic open under it already, or an
                interop topic was given two.
            ClosedError: The topic is closed.
        """
        self._sender.check_open()
        self._parts.change_secrets(secret, previous_secret)

    def statistics(self) -> TopicStatistics:
        """Return a snapshot of this topic's neighbours, queues and counters."""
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
