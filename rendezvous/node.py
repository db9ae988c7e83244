"""A node: one identity, one port and one DHT client, shared by any number of topics."""

import functools
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import (
    AbstractAsyncContextManager,
    AsyncExitStack,
    ExitStack,
    asynccontextmanager,
    closing,
)
from pathlib import Path
from typing import TYPE_CHECKING

import trio

from .actors import Merged, Swarm
from .config import Config, check_topic_config
from .dht import Dht
from .discovery import make_store, run_actors
from .environment import Environment
from .errors import ClosedError, ConfigError
from .events import Status
from .history import HybridClock
from .history.files import log_path
from .identity import Identity
from .identity.directory import Directory
from .identity.policy import Claims, Policy
from .peers import Address, Id, Peer
from .reachability import OwnAddresses
from .records import RecordStore
from .records._keyring import Keyring, Store
from .records._keys import TopicKeys
from .records._lan_store import Lan, LanRecordStore
from .swarm import Credentials, Overlay, Switchboard
from .swarm.announcements import Announcements
from .swarm.carrier import Carrier, CarrierHandler
from .swarm.gate import Gate
from .swarm.inbox import Inbox
from .swarm.outbox import Outbox
from .swarm.redial import Redials
from .swarm.sessions import Sessions
from .tasks import open_background
from .topic import Topic
from .transport import Links, Transport
from .transport.handshake import Handshake
from .transport.iroh_endpoint import LINK_ALPN, IrohEndpoint

if TYPE_CHECKING:  # History and interop load when a topic first needs them.
    from .history.log import MessageLog
    from .transport.iroh_gossip import GossipConnections

_LINGER_SECONDS = 0.9
_GOODBYE_SECONDS = 0.5

_log = logging.getLogger(__name__)

Discovery = Callable[
    [Swarm, RecordStore, Config, Environment, Callable[[Status | Merged], None]], Awaitable[None]
]


class Node:
    """Made by `open_node`, and usable inside its `async with` block."""

    def __init__(
        self,
        nursery: trio.Nursery,
        config: Config,
        environment: Environment,
        identity: Identity,
        transport: Transport,
        dht: Dht,
        iroh: IrohEndpoint | None,
        directory: Directory,
        clock: HybridClock,
        lan: Lan | None,
    ) -> None:
        self._lan = lan
        self._certificate = identity.certificate
        self._nursery = nursery
        self._iroh = iroh
        self._plain: GossipConnections | None = None
        self._config = config
        self._environment = environment
        self._keys = identity.keys
        self._id = Id(identity.keys.public)
        self._spki = identity.certificate.spki
        self._dht = dht
        self._addresses = OwnAddresses(
            transport.address, config, dht, environment.network, lan.hosts if lan else ()
        )
        self._clock = clock
        self._switchboard = Switchboard()
        claims = Claims(config.name, config.trust.secret_only, identity.successions)
        self._policy = Policy(config.trust, directory, claims)
        directory.on_change = self._switchboard.review
        nursery.start_soon(directory.run)
        handshake = Handshake(
            self._keys, environment.wall_clock, environment.random, config.clock_tolerance
        )
        self._links = Links(
            nursery,
            self._keys.public,
            transport,
            handshake,
            config.links,
            self._switchboard,
            iroh.dial_wire if iroh else None,
        )
        if iroh is not None:
            iroh.listen(LINK_ALPN, lambda connection: self._links.take(iroh.wire_for(connection)))
            nursery.start_soon(iroh.accept_forever)
            nursery.start_soon(self._addresses.tell_iroh_forever, iroh)
        self._keyrings: list[Keyring] = []
        self._closed = False

    def __repr__(self) -> str:
        return f"<Node {self.id.hex()[:8]}>"

    @property
    def id(self) -> Id:
        return self._id

    @property
    def addrs(self) -> tuple[Address, ...]:
        """Where peers can dial this node."""
        return self._addresses()

    def open_topic(
        self,
        name: str | bytes,
        *,
        secret: str | bytes,
        previous_secret: str | bytes | None = None,
        config: Config | None = None,
    ) -> AbstractAsyncContextManager[Topic]:
        """Join a topic. `config` replaces the node's for the settings that are of a topic."""
        config = checked_config(config or self._config)
        check_topic_config(config, self._config)
        keys = TopicKeys(name, secret, config.secret_rotation)
        return self._open_topic(topic_secrets(keys, previous_secret, config), config)

    @asynccontextmanager
    async def _open_topic(
        self, secrets: list[TopicKeys], config: Config, discovery: Discovery = run_actors
    ) -> AsyncIterator[Topic]:
        if self._closed:
            raise ClosedError("the node is closed; use it inside its `async with` block")
        keys, environment = secrets[0], self._environment
        keyring = Keyring(functools.partial(self._make_stores, config))

        def hold(secrets: list[TopicKeys]) -> Path | None:
            if any(other.holds(*secrets) for other in self._keyrings if other is not keyring):
                raise ConfigError(
                    "this topic is already open on this node; share that Topic object"
                )
            path = self._log_path(secrets, config)  # It also ties a new secret to the log.
            keyring.hold(*secrets)
            return path

        def change_secrets(secret: str | bytes, previous: str | bytes | None) -> None:
            hold(topic_secrets(keys.with_secret(secret), previous, config))
            self._switchboard.review()
            if isinstance(overlay.carrier, Sessions):
                overlay.carrier.show_tickets()

        path = hold(secrets)
        credentials = Credentials(keys.name, keys.topic_hash, keyring.minute_secrets)
        async with AsyncExitStack() as stack:
            self._keyrings.append(keyring)
            stack.callback(self._keyrings.remove, keyring)
            log = None
            if config.history.retention:
                from .history.log import MessageLog

                log = stack.enter_context(
                    closing(MessageLog(path, config.history, environment.wall_clock))
                )
            nursery = await stack.enter_async_context(open_background())
            with ExitStack() as attachments:
                overlay = self._make_overlay(nursery, credentials, config, log, attachments)
                topic = Topic(overlay, keyring, self._dht, change_secrets)
                nursery.start_soon(
                    discovery, overlay, keyring, config, environment, topic._take_report
                )
                try:
                    yield topic
                finally:
                    await _leave(overlay, has_log_on_disk=path is not None)

    def _make_stores(self, config: Config, keys: TopicKeys) -> list[Store]:
        stores: list[Store] = []
        if self._lan is None or self._config.dht_routers:
            stores.append(make_store(self._dht, keys, self._keys, config, self._environment))
        if self._lan is not None:
            stores.append(LanRecordStore(self._lan, keys, self._keys, self._environment.random))
        return stores

    def _log_path(self, secrets: list[TopicKeys], config: Config) -> Path | None:
        if self._config.data_dir is None or not config.history.retention:
            return None
        return log_path(Path(self._config.data_dir), [keys.fingerprint for keys in secrets])

    def _local_peer(self, config: Config) -> Peer:
        route = self._addresses.of_iroh(self._iroh) if self._iroh else None
        if config.interop:
            return Peer(self._id, payload=config.record_payload, iroh=route, interop=True)
        return Peer(self._id, self.addrs, self._spki, config.record_payload, route)

    def _make_overlay(
        self,
        nursery: trio.Nursery,
        credentials: Credentials,
        config: Config,
        log: "MessageLog | None",
        attachments: ExitStack,
    ) -> Overlay:
        wall_clock, random = self._environment.wall_clock, self._environment.random
        own_id, tolerance = self._keys.public, self._config.clock_tolerance
        topic_hash = credentials.topic_hash
        trusts = (lambda author: True) if config.interop else self._policy.delivers

        def make_carrier(handler: CarrierHandler) -> Carrier:
            if config.interop:
                connections = self._gossip_connections()
                plain = interop.InteropCarrier(nursery, connections, topic_hash, handler)
                attachments.enter_context(plain.attach())
                return plain
            gate = Gate(own_id, credentials, self._policy, wall_clock, tolerance)
            sessions = Sessions(
                nursery, self._links, next(self._switchboard.channels), gate, handler
            )
            attachments.enter_context(self._switchboard.attach(sessions))
            return sessions

        clock, queues = self._clock, config.queues
        make_inbox, make_outbox, archive = Inbox, Outbox, None
        if config.interop:
            from .swarm import interop

            make_inbox, make_outbox = interop.RawInbox, interop.RawOutbox
        inbox = make_inbox(own_id, topic_hash, queues, clock, wall_clock, tolerance, trusts)
        if log is not None:
            from .swarm.archive import Archive

            archive = Archive(log, topic_hash, inbox, clock, config.history, random)
        return Overlay(
            nursery,
            local_peer=functools.partial(self._local_peer, config),
            make_carrier=make_carrier,
            inbox=inbox,
            outbox=make_outbox(self._keys, topic_hash, queues, clock, wall_clock),
            archive=archive,
            announcements=Announcements(wall_clock),
            redials=Redials(self._config.links.redial_for, random),
            config=config.gossip,
            random=random,
        )

    def _gossip_connections(self) -> "GossipConnections":
        from .transport.iroh_gossip import GossipConnections

        if self._iroh is None:
            raise ConfigError("an interop topic needs iroh; open its node with Config(iroh=True)")
        if self._config.trust.mode == "strict" or self._config.trust.admit:
            raise ConfigError(
                "an interop topic admits anyone; open it on a node without strict trust"
            )
        if self._plain is None:
            self._plain = GossipConnections(self._nursery, self._iroh, self._config.links)
        return self._plain

    async def _close(self) -> None:
        self._closed = True
        with trio.move_on_after(_GOODBYE_SECONDS, shield=True):
            async with trio.open_nursery() as nursery:
                if self._plain is not None:
                    nursery.start_soon(self._plain.aclose)
                nursery.start_soon(self._policy.directory.wait_written)
                await self._links.aclose()


async def _leave(overlay: Overlay, *, has_log_on_disk: bool) -> None:
    try:
        if overlay.views.active and (overlay.outbox or overlay.outbox.sent):
            with trio.move_on_after(_LINGER_SECONDS, shield=True):
                await overlay.flush()
    finally:
        overlay.leave()
        if overlay.outbox:
            is_kept = has_log_on_disk and overlay.archive is not None and not overlay.archive.errors
            _log.warning(
                "%d message(s) were never sent: no neighbour took them before we left%s",
                len(overlay.outbox),
                ". Peers with a history will fetch the broadcasts after our next start" * is_kept,
            )


def checked_config(config: Config) -> Config:
    if not isinstance(config, Config):
        raise ConfigError(f"config must be a rendezvous.Config, not {type(config).__name__}")
    return config


def topic_secrets(keys: TopicKeys, previous: str | bytes | None, config: Config) -> list[TopicKeys]:
    if previous is not None and config.interop:
        raise ConfigError("an interop topic has one slot, and so one secret; drop the previous one")
    return [keys] if previous is None else [keys, keys.with_secret(previous)]
