"""Opens a topic on a node: its records, its history, its swarm and its actors.

A topic speaks our own protocol or plain iroh-gossip. `_Dialect` holds all in which the two
differ, and `open_topic_parts` chooses between them once.
"""

import functools
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import (
    AbstractContextManager,
    AsyncExitStack,
    asynccontextmanager,
    closing,
    contextmanager,
)
from dataclasses import dataclass
from pathlib import Path

import trio

from ._base.clock import unix_minute
from ._base.tasks import Alarm, open_background
from .actors import Merged, Swarm
from .config import Config
from .discovery import make_store, run_actors
from .environment import Environment
from .errors import ClosedError, ConfigError
from .events import Member, Status
from .gossip.buffer import Buffer
from .history.files import log_path
from .history.log import MessageLog
from .interop.carrier import InteropCarrier
from .interop.connections import GossipConnections
from .interop.raw import RawInbox, RawOutbox
from .interop.spreader import InteropSpreader
from .parts import NodeParts, Progress, TopicParts
from .peers import Id, IrohRoute, Peer
from .records import RecordStore
from .records.keys import TopicKeys
from .records.lan_store import LanRecordStore
from .records.topic_records import Store, TopicRecords
from .swarm import Credentials
from .swarm.announcements import Announcements
from .swarm.archive import Archive
from .swarm.calls import Calls
from .swarm.catch_up import CatchUp
from .swarm.delivery import Delivery
from .swarm.direct import Direct
from .swarm.gate import Gate
from .swarm.inbox import Inbox
from .swarm.members import Members
from .swarm.neighbors import Neighbors
from .swarm.outbox import Outbox
from .swarm.redial import Redials
from .swarm.remembered import Remembered
from .swarm.sessions import Sessions
from .swarm.spreader import Spreader
from .swarm.swarm import Services, TopicSwarm

Discovery = Callable[
    [Swarm, RecordStore, Config, Environment, Callable[[Status | Merged], None]], Awaitable[None]
]


@dataclass(frozen=True, kw_only=True)
class _Dialect:
    attach: Callable[[TopicSwarm], AbstractContextManager[None]]
    """Has what arrives given to the swarm, for as long as the block lasts."""
    neighbors: Neighbors
    inbox: Inbox
    outbox: Outbox
    archive: Archive | None
    make_services: Callable[[trio.Nursery], Services]
    spreader: Spreader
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
    async with AsyncExitStack() as stack:
        stack.callback(_release, node, records)
        alarm = Alarm()
        if config.interop:
            dialect = _interop_dialect(node, keys.topic_hash, config, alarm)
        else:
            log = None
            if config.history.retention:
                wall_clock, own_id = environment.wall_clock, node.identity.keys.public
                log = MessageLog(path, config.history, wall_clock, node.trusts, own_id)
                stack.enter_context(closing(log))
            dialect = _own_dialect(node, credentials, config, alarm, log)
        if dialect.archive is not None:
            stack.callback(dialect.archive.close)
        remembered = None
        if node.config.data_dir is not None and not config.interop:
            data_dir, routers = Path(node.config.data_dir), node.config.dht_routers
            remembered = Remembered(data_dir, routers, dialect.neighbors, environment.wall_clock)
            remembered.use([each.fingerprint for each in secrets])

        def change_secrets(secret: str | bytes, previous: str | bytes | None) -> None:
            held = topic_secrets(keys.with_secret(secret), previous, config)
            _hold(node, records, held, config)
            if remembered is not None:
                remembered.use([each.fingerprint for each in held])
            node.switchboard.review()
            dialect.show_secrets()

        nursery = await stack.enter_async_context(open_background())
        progress = Progress(dialect.inbox, dialect.neighbors.ids)
        swarm = TopicSwarm(
            nursery,
            neighbors=dialect.neighbors,
            inbox=dialect.inbox,
            outbox=dialect.outbox,
            archive=dialect.archive,
            services=dialect.make_services(nursery),
            spreader=dialect.spreader,
            announcements=Announcements(dialect.neighbors, environment.wall_clock),
            redials=Redials(node.config.links.redial_for, environment.random),
            remembered=remembered,
            progress=progress,
            alarm=alarm,
        )
        with dialect.attach(swarm):
            if node.iroh and node.iroh.relay_watch:
                nursery.start_soon(node.iroh.relay_watch.report_forever, progress.take_relay_fault)
            swarm.start(nursery)
            nursery.start_soon(discovery, swarm, records, config, environment, progress.take)
            try:
                yield TopicParts(node, swarm, records, progress, change_secrets)
            finally:
                try:
                    minute = unix_minute(environment.wall_clock())
                    await records.withdraw(minute, swarm.local_peer(), swarm.neighbors())
                finally:  # Nothing may be awaited after this, or a peer could join us again.
                    await swarm.leave()


def _hold(
    node: NodeParts, records: TopicRecords, secrets: list[TopicKeys], config: Config
) -> Path | None:
    """Have a topic use these secrets. Returns the file of its log, to which they are now tied."""
    if any(node.open_records.get(keys.fingerprint, records) is not records for keys in secrets):
        raise ConfigError("this topic is already open on this node; share that Topic object")
    path = None
    if node.config.data_dir is not None and config.history.retention:
        path = log_path(Path(node.config.data_dir), [keys.fingerprint for keys in secrets])
    _release(node, records)
    records.hold(*secrets)
    node.open_records.update(dict.fromkeys(records.fingerprints(), records))
    return path


def _release(node: NodeParts, records: TopicRecords) -> None:
    for fingerprint in records.fingerprints():
        del node.open_records[fingerprint]


def _make_stores(node: NodeParts, config: Config, keys: TopicKeys) -> list[Store]:
    stores: list[Store] = []
    if node.lan is None or node.config.dht_routers:
        stores.append(make_store(node.dht, keys, node.identity.keys, config, node.environment))
    if node.lan is not None:
        stores.append(LanRecordStore(node.lan, keys, node.identity.keys, node.environment.random))
    return stores


def _own_dialect(
    node: NodeParts, credentials: Credentials, config: Config, alarm: Alarm, log: MessageLog | None
) -> _Dialect:
    keys, topic_hash, clock = node.identity.keys, credentials.topic_hash, node.clock
    wall_clock, random = node.environment.wall_clock, node.environment.random
    id, spki, tolerance = (
        Id(keys.public),
        node.identity.certificate.spki,
        node.config.clock_tolerance,
    )

    def local_peer() -> Peer:
        return Peer(id, node.addresses(), spki, config.record_payload, _route(node))

    is_onlooker = node.environment.is_onlooker
    gate = Gate(id, credentials, node.policy, wall_clock, tolerance, is_onlooker=is_onlooker)
    sessions = Sessions(node.links, next(node.switchboard.channels), gate)
    neighbors = Neighbors(sessions, local_peer, config.gossip, random)
    inbox = Inbox(id, topic_hash, config.queues, clock, wall_clock, tolerance, node.trusts)
    outbox = Outbox(keys, topic_hash, config.queues, clock, wall_clock, random)
    waits_for_slow = config.queues.slow_members == "wait"
    buffer = Buffer(config.gossip, trio.current_time(), waits_for_slow=waits_for_slow)
    archive = None if log is None else Archive(log, buffer, inbox, clock, wall_clock)

    @contextmanager
    def attach(swarm: TopicSwarm) -> Iterator[None]:
        with (
            node.switchboard.attach(sessions, swarm.dispatcher),
            node.matchmaker.attach(gate, neighbors.ids, swarm.join_peers),
        ):
            yield

    def make_services(nursery: trio.Nursery) -> Services:
        members = Members(
            me=Member(id, node.config.name, config.metadata),
            is_present=config.presence,
            keys=keys,
            topic_hash=topic_hash,
            sessions=sessions,
            neighbors=neighbors,
            inbox=inbox,
            wall_clock=wall_clock,
            random=random,
        )
        calls = Calls(
            nursery,
            keys=keys,
            topic_hash=topic_hash,
            sessions=sessions,
            neighbors=neighbors,
            roster=members.roster,
            wall_clock=wall_clock,
            tolerance=tolerance,
            config=node.config.links,
        )
        catch_up = None
        if archive is not None:
            catch_up = CatchUp(nursery, archive, topic_hash, sessions, inbox, random)
        return Services(catch_up, members, Direct(id, topic_hash, sessions, calls, inbox, clock))

    return _Dialect(
        attach=attach,
        neighbors=neighbors,
        inbox=inbox,
        outbox=outbox,
        archive=archive,
        make_services=make_services,
        spreader=Delivery(
            topic_hash=topic_hash,
            sessions=sessions,
            neighbors=neighbors,
            buffer=buffer,
            inbox=inbox,
            outbox=outbox,
            archive=archive,
            config=config.gossip,
            alarm=alarm,
        ),
        show_secrets=sessions.show_tickets,
    )


def _interop_dialect(node: NodeParts, topic_hash: bytes, config: Config, alarm: Alarm) -> _Dialect:
    if node.iroh is None:
        raise ConfigError("an interop topic needs iroh; open its node with Config(iroh=True)")
    if node.config.trust.mode == "strict" or node.config.trust.admit:
        raise ConfigError("an interop topic admits anyone; open it on a node without strict trust")
    if node.gossip_connections is None:
        node.gossip_connections = GossipConnections(node.nursery, node.iroh, node.config.links)
    keys, clock, tolerance = node.identity.keys, node.clock, node.config.clock_tolerance
    id, wall_clock, random = Id(keys.public), node.environment.wall_clock, node.environment.random

    def local_peer() -> Peer:
        return Peer(id, payload=config.record_payload, iroh=_route(node), interop=True)

    carrier = InteropCarrier(node.gossip_connections, topic_hash)
    neighbors = Neighbors(carrier, local_peer, config.gossip, random)
    inbox = RawInbox(id, topic_hash, config.queues, clock, wall_clock, tolerance, lambda _: True)
    return _Dialect(
        attach=lambda swarm: carrier.attach(swarm.dispatcher),
        neighbors=neighbors,
        inbox=inbox,
        outbox=RawOutbox(keys, topic_hash, config.queues, clock, wall_clock, random),
        archive=None,
        make_services=lambda nursery: Services(),
        spreader=InteropSpreader(neighbors, inbox, config.gossip, alarm),
        show_secrets=lambda: None,
    )


def _route(node: NodeParts) -> IrohRoute | None:
    return node.addresses.of_iroh(node.iroh) if node.iroh else None
