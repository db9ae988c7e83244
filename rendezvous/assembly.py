"""Opens a topic on a node: its records, its history, its swarm and its actors.

A topic speaks our own protocol or plain iroh-gossip. `_Dialect` holds all in which the two
differ, and `open_topic_parts` chooses between them once.
"""

import functools
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractContextManager, AsyncExitStack, asynccontextmanager, closing
from dataclasses import dataclass
from pathlib import Path

import trio

from ._base.tasks import open_background
from .actors import Merged, Swarm
from .config import Config
from .discovery import make_store, run_actors
from .environment import Environment
from .errors import ClosedError, ConfigError
from .events import Status
from .history.files import log_path
from .history.log import MessageLog
from .interop.carrier import InteropCarrier
from .interop.connections import GossipConnections
from .interop.raw import RawInbox, RawOutbox
from .parts import NodeParts, Progress, TopicParts
from .peers import Id, IrohRoute, Peer
from .records import RecordStore
from .records.keys import TopicKeys
from .records.lan_store import LanRecordStore
from .records.topic_records import Store, TopicRecords
from .swarm import Credentials
from .swarm.announcements import Announcements
from .swarm.archive import Archive
from .swarm.carrier import Carrier, TopicHandler
from .swarm.gate import Gate
from .swarm.inbox import Inbox
from .swarm.neighbors import Neighbors
from .swarm.outbox import Outbox
from .swarm.sessions import Sessions
from .swarm.swarm import TopicSwarm

Discovery = Callable[
    [Swarm, RecordStore, Config, Environment, Callable[[Status | Merged], None]], Awaitable[None]
]


@dataclass(frozen=True, kw_only=True)
class _Dialect:
    carrier: Carrier
    attach: Callable[[TopicHandler], AbstractContextManager[None]]
    """Has what arrives given to the handler, for as long as the block lasts."""
    local_peer: Callable[[], Peer]
    inbox: type[Inbox]
    outbox: type[Outbox]
    trusts: Callable[[bytes], bool]
    show_secrets: Callable[[], None]
    """Tells the admitted peers that our secrets have changed."""


def topic_secrets(keys: TopicKeys, previous: str | bytes | None, config: Config) -> list[TopicKeys]:
    if previous is not None and config.interop:
        raise ConfigError("an interop topic has one slot, and so one secret; drop the previous one")
    return [keys] if previous is None else [keys, keys.with_secret(previous)]


@asynccontextmanager
async def open_topic_parts(
    node: NodeParts, secrets: list[TopicKeys], config: Config, discovery: Discovery = run_actors
) -> AsyncIterator[TopicParts]:
    if node.is_closed:
        raise ClosedError("the node is closed; use it inside its `async with` block")
    keys, environment = secrets[0], node.environment
    records = TopicRecords(functools.partial(_make_stores, node, config))
    path = _hold(node, records, secrets, config)
    credentials = Credentials(keys.name, keys.topic_hash, records.minute_secrets)
    dialect = (_interop_dialect if config.interop else _own_dialect)(node, credentials, config)

    def change_secrets(secret: str | bytes, previous: str | bytes | None) -> None:
        _hold(node, records, topic_secrets(keys.with_secret(secret), previous, config), config)
        node.switchboard.review()
        dialect.show_secrets()

    async with AsyncExitStack() as stack:
        node.open_records.append(records)
        stack.callback(node.open_records.remove, records)
        log = None
        if config.history.retention:
            log = MessageLog(path, config.history, environment.wall_clock)
            stack.enter_context(closing(log))
        nursery = await stack.enter_async_context(open_background())
        swarm = _make_swarm(nursery, node, dialect, keys.topic_hash, config, log)
        with dialect.attach(swarm.dispatcher):
            progress = Progress(swarm.inbox)
            swarm.start(nursery)
            nursery.start_soon(discovery, swarm, records, config, environment, progress.take)
            try:
                yield TopicParts(node, swarm, records, progress, change_secrets)
            finally:
                await swarm.leave()


def _hold(
    node: NodeParts, records: TopicRecords, secrets: list[TopicKeys], config: Config
) -> Path | None:
    """Have a topic use these secrets. Returns the file of its log, to which they are now tied."""
    if any(other.holds(*secrets) for other in node.open_records if other is not records):
        raise ConfigError("this topic is already open on this node; share that Topic object")
    path = None
    if node.config.data_dir is not None and config.history.retention:
        path = log_path(Path(node.config.data_dir), [keys.fingerprint for keys in secrets])
    records.hold(*secrets)
    return path


def _make_stores(node: NodeParts, config: Config, keys: TopicKeys) -> list[Store]:
    stores: list[Store] = []
    if node.lan is None or node.config.dht_routers:
        stores.append(make_store(node.dht, keys, node.identity.keys, config, node.environment))
    if node.lan is not None:
        stores.append(LanRecordStore(node.lan, keys, node.identity.keys, node.environment.random))
    return stores


def _make_swarm(
    nursery: trio.Nursery,
    node: NodeParts,
    dialect: _Dialect,
    topic_hash: bytes,
    config: Config,
    log: MessageLog | None,
) -> TopicSwarm:
    wall_clock, random = node.environment.wall_clock, node.environment.random
    keys, clock, tolerance = node.identity.keys, node.clock, node.config.clock_tolerance
    neighbors = Neighbors(dialect.carrier, dialect.local_peer, config.gossip, random)
    inbox = dialect.inbox(
        keys.public, topic_hash, config.queues, clock, wall_clock, tolerance, dialect.trusts
    )
    archive = None
    if log is not None:
        archive = Archive(log, topic_hash, dialect.carrier, inbox, clock, config.history, random)
    return TopicSwarm(
        nursery,
        neighbors=neighbors,
        inbox=inbox,
        outbox=dialect.outbox(keys, topic_hash, config.queues, clock, wall_clock),
        archive=archive,
        announcements=Announcements(neighbors, wall_clock),
        redial_for=node.config.links.redial_for,
        config=config.gossip,
        random=random,
    )


def _own_dialect(node: NodeParts, credentials: Credentials, config: Config) -> _Dialect:
    id, spki = Id(node.identity.keys.public), node.identity.certificate.spki
    wall_clock, tolerance = node.environment.wall_clock, node.config.clock_tolerance
    gate = Gate(id, credentials, node.policy, wall_clock, tolerance)
    sessions = Sessions(node.links, next(node.switchboard.channels), gate)
    return _Dialect(
        carrier=sessions,
        attach=functools.partial(node.switchboard.attach, sessions),
        local_peer=lambda: Peer(id, node.addresses(), spki, config.record_payload, _route(node)),
        inbox=Inbox,
        outbox=Outbox,
        trusts=node.policy.delivers,
        show_secrets=sessions.show_tickets,
    )


def _interop_dialect(node: NodeParts, credentials: Credentials, config: Config) -> _Dialect:
    if node.iroh is None:
        raise ConfigError("an interop topic needs iroh; open its node with Config(iroh=True)")
    if node.config.trust.mode == "strict" or node.config.trust.admit:
        raise ConfigError("an interop topic admits anyone; open it on a node without strict trust")
    if node.gossip_connections is None:
        node.gossip_connections = GossipConnections(node.nursery, node.iroh, node.config.links)
    id = Id(node.identity.keys.public)
    carrier = InteropCarrier(node.gossip_connections, credentials.topic_hash)
    return _Dialect(
        carrier=carrier,
        attach=carrier.attach,
        local_peer=lambda: Peer(id, payload=config.record_payload, iroh=_route(node), interop=True),
        inbox=RawInbox,
        outbox=RawOutbox,
        trusts=lambda author: True,
        show_secrets=lambda: None,
    )


def _route(node: NodeParts) -> IrohRoute | None:
    return node.addresses.of_iroh(node.iroh) if node.iroh else None
