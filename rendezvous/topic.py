"""The public face of one topic."""

from collections.abc import AsyncIterator, Callable, Iterable
from dataclasses import dataclass

from .actors import Merged
from .dht import Dht, DhtStatistics
from .errors import ConfigError
from .events import Event, Message, State, Status
from .history import stamp_at
from .history.batch import Scope
from .peers import Address, Id, Peer
from .records._keyring import Keyring
from .swarm import Overlay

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
    """Whether it is sent payloads, and not just their ids."""


@dataclass(frozen=True, slots=True)
class TopicStatistics:
    neighbors: tuple[NeighborStatistics, ...]
    passive_peers: int
    messages_queued: int
    messages_sent: int
    messages_received: int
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


class Topic:
    """Made by `open_topic`, and usable inside its `async with` block."""

    def __init__(
        self,
        overlay: Overlay,
        store: Keyring,
        dht: Dht,
        change_secrets: Callable[[str | bytes, str | bytes | None], None],
    ) -> None:
        self._overlay = overlay
        self._store = store
        self._dht = dht
        self._change_secrets = change_secrets
        self._status = Status(State.SEARCHING, "starting")
        self._merge_joins = 0

    def __repr__(self) -> str:
        return f"<Topic of {self.id.hex()[:8]}, {len(self.neighbors)} neighbors>"

    @property
    def id(self) -> Id:
        """This node's key: the `author` that others see on our messages."""
        return Id(self._overlay.views.me.id)

    @property
    def addrs(self) -> tuple[Address, ...]:
        """Where peers can dial this node."""
        return self._overlay.local_peer().addrs

    @property
    def iroh_addrs(self) -> tuple[Address, ...]:
        """The same for its iroh endpoint; empty if it has none."""
        route = self._overlay.local_peer().iroh
        return route.addrs if route else ()

    @property
    def max_message_bytes(self) -> int:
        """1 MiB, or 4,057 in an interop topic."""
        return self._overlay.outbox.max_payload_bytes

    @property
    def neighbors(self) -> frozenset[Id]:
        """The few members that we hold links to. Messages reach the others through them."""
        return frozenset(map(Id, self._overlay.views.active))

    @property
    def status(self) -> Status:
        return self._status

    async def wait_joined(self) -> None:
        """Wait until there is at least one neighbour."""
        await self._overlay.wait_joined()

    async def broadcast(self, payload: bytes) -> Id:
        """Queue up to 1 MiB for every other member, and return the message's id.

        Waits while the queue is full. With no neighbour, messages stay queued until there is one.
        """
        return (await self._overlay.outbox.put(payload, Scope.SWARM)).id

    async def broadcast_neighbors(self, payload: bytes) -> Id:
        """Like `broadcast`, but the message goes to our neighbours and no further."""
        return (await self._overlay.outbox.put(payload, Scope.NEIGHBORS)).id

    async def flush(self) -> bool:
        """Wait until all that was broadcast has been sent, and our neighbours have read it.

        False if no neighbour was left to confirm that, so that some of it may be lost.
        """
        return await self._overlay.flush()

    def messages(self) -> AsyncIterator[Message]:
        """Other members' messages, from the first that no `messages()` iterator has taken.

        An iterator that falls too far behind raises `LaggedError`, and can then go on.
        """
        return self._overlay.inbox.messages.reader()

    def events(self) -> AsyncIterator[Event]:
        """Messages and all other events, from the first that no `events()` iterator has taken."""
        return self._overlay.inbox.events.reader()

    def history(self, since: float = 0.0) -> AsyncIterator[Message]:
        """The stored messages from Unix time `since` on, our own too, in clock order."""
        self._overlay.outbox.check_open()
        if self._overlay.archive is None:
            raise ConfigError("history is off; set Config(history=HistoryConfig(retention=...))")
        return self._overlay.archive.read((stamp_at(min(max(since, 0), _LAST_SECOND)), b""))

    async def join_peers(self, peers: Iterable[str | Peer]) -> None:
        """Start to join members given as `ID@HOST:PORT`. Each ends in NeighborUp or JoinFailed."""
        if isinstance(peers, str | bytes):
            raise ConfigError('join_peers takes a list, as in ["ID@HOST:PORT"]')
        self._overlay.outbox.check_open()
        await self._overlay.join_peers(
            [peer if isinstance(peer, Peer) else Peer.parse(peer) for peer in peers], each=True
        )

    def change_secret(
        self, secret: str | bytes, *, previous_secret: str | bytes | None = None
    ) -> None:
        """Hold these secrets from now on. Neighbours that share neither are dropped."""
        self._overlay.outbox.check_open()
        self._change_secrets(secret, previous_secret)

    def statistics(self) -> TopicStatistics:
        overlay, counts = self._overlay, self._store.counts()
        return TopicStatistics(
            neighbors=tuple(
                NeighborStatistics(Id(link.peer), *link.route(), link.peer in overlay.tree.eager)
                for link in overlay.neighbor_links()
            ),
            passive_peers=len(overlay.views.passive),
            messages_queued=len(overlay.outbox),
            messages_sent=overlay.outbox.sent,
            messages_received=overlay.inbox.received,
            messages_untrusted=overlay.inbox.untrusted,
            envelopes_received=overlay.tree.payloads,
            envelopes_duplicate=overlay.tree.duplicates,
            envelopes_rejected=overlay.inbox.rejected,
            merge_joins=self._merge_joins,
            records_published=counts["published"],
            records_unreadable=counts["unreadable"],
            dht=self._dht.statistics(),
            history=self._history_statistics(),
        )

    def _history_statistics(self) -> HistoryStatistics | None:
        if (archive := self._overlay.archive) is None:
            return None
        return HistoryStatistics(
            archive.log.count,
            archive.log.size_bytes,
            archive.caught_up,
            archive.sync_requests,
            archive.sync_bytes,
            archive.errors,
        )

    def _take_report(self, report: Status | Merged) -> None:
        if isinstance(report, Merged):
            self._merge_joins += len(report.peers)
        elif report != self._status:
            self._status = report
            self._overlay.inbox.emit(report)
