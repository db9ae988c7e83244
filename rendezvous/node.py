"""A node: one identity, one port and one DHT client, shared by any number of topics."""

import functools
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, ExitStack, asynccontextmanager, closing
from pathlib import Path

import trio

from .actors import Merged, Swarm
from .config import Config
from .dht import Dht
from .discovery import make_dht, make_store, run_actors
from .environment import Environment
from .errors import ClosedError, ConfigError
from .events import Status
from .history import HybridClock
from .identity import Identity, open_identity
from .peers import Address, Id, Peer
from .reachability import OwnAddresses
from .records import RecordStore
from .records._keys import TopicKeys
from .swarm import Credentials, Overlay, Switchboard
from .swarm.announcements import Announcements
from .swarm.envelope import sign_envelope
from .swarm.inbox import Inbox
from .swarm.outbox import Outbox
from .swarm.redial import Redials
from .swarm.sessions import SessionHandler, Sessions
from .tasks import open_background
from .topic import Topic
from .transport import Links, Transport
from .transport.handshake import Handshake

_LINGER_SECONDS = 1.0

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
    ) -> None:
        self._config = config
        self._environment = environment
        self._keys = identity.keys
        self._id = Id(identity.keys.public)
        self._spki = identity.certificate.spki
        self._dht = dht
        self._addresses = OwnAddresses(transport.address, config, dht, environment.network)
        self._clock = HybridClock(environment.wall_clock, config.clock_tolerance)
        self._switchboard = Switchboard()
        handshake = Handshake(
            self._keys, environment.wall_clock, environment.random, config.clock_tolerance
        )
        self._links = Links(
            nursery, self._keys.public, transport, handshake, config.links, self._switchboard
        )
        self._open_topics: set[bytes] = set()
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
        self, name: str | bytes, *, secret: str | bytes, config: Config | None = None
    ) -> AbstractAsyncContextManager[Topic]:
        """Join a topic. `config` replaces the node's for the settings that are of a topic."""
        config = _checked(config or self._config)
        return self._open_topic(TopicKeys(name, secret, config.secret_rotation), config)

    @asynccontextmanager
    async def _open_topic(
        self, keys: TopicKeys, config: Config, discovery: Discovery = run_actors
    ) -> AsyncIterator[Topic]:
        if self._closed:
            raise ClosedError("the node is closed; use it inside its `async with` block")
        if keys.fingerprint in self._open_topics:
            raise ConfigError("this topic is already open on this node; share that Topic object")
        with ExitStack() as stack:
            self._open_topics.add(keys.fingerprint)
            stack.callback(self._open_topics.remove, keys.fingerprint)
            async with open_background() as nursery:
                overlay = self._make_overlay(nursery, keys, config)
                store = make_store(self._dht, keys, self._keys, config, self._environment)
                topic = Topic(overlay, store, self._dht)
                nursery.start_soon(
                    discovery, overlay, store, config, self._environment, topic._take_report
                )
                with self._switchboard.attach(overlay.sessions):
                    try:
                        yield topic
                    finally:
                        await _leave(overlay)

    def _make_overlay(self, nursery: trio.Nursery, keys: TopicKeys, config: Config) -> Overlay:
        wall_clock, random = self._environment.wall_clock, self._environment.random
        own_id, tolerance = self._keys.public, self._config.clock_tolerance

        def open_sessions(handler: SessionHandler) -> Sessions:
            channel = next(self._switchboard.channels)
            credentials = Credentials(keys.topic_hash, keys.minute_secret)
            return Sessions(
                nursery, self._links, own_id, channel, credentials, wall_clock, tolerance, handler
            )

        return Overlay(
            nursery,
            local_peer=lambda: Peer(self._id, self.addrs, self._spki, config.record_payload),
            open_sessions=open_sessions,
            sign=functools.partial(sign_envelope, self._keys, keys.topic_hash),
            inbox=Inbox(own_id, keys.topic_hash, config.queues, self._clock, wall_clock, tolerance),
            outbox=Outbox(own_id, keys.topic_hash, config.queues, self._clock, wall_clock),
            announcements=Announcements(wall_clock),
            redials=Redials(self._config.links.redial_for, random),
            config=config.gossip,
            random=random,
        )


async def _leave(overlay: Overlay) -> None:
    try:
        if overlay.views.active and (overlay.outbox or overlay.outbox.sent):
            with trio.move_on_after(_LINGER_SECONDS, shield=True):
                await overlay.flush()
    finally:
        if overlay.outbox:
            _log.warning(
                "%d message(s) were never sent; await topic.flush() before leaving the topic",
                len(overlay.outbox),
            )
        overlay.leave()


def _checked(config: Config) -> Config:
    if not isinstance(config, Config):
        raise ConfigError(f"config must be a rendezvous.Config, not {type(config).__name__}")
    return config


@asynccontextmanager
async def start_node(config: Config, environment: Environment) -> AsyncIterator[Node]:
    listen = await environment.resolve_listen(config.listen)
    data_dir = None if config.data_dir is None else Path(config.data_dir)
    with open_identity(data_dir, environment.random) as identity:
        transport, datagrams = environment.network.bind(listen, identity.certificate)
        with closing(transport), closing(datagrams):
            async with open_background() as nursery:
                dht = make_dht(datagrams, config, environment)
                nursery.start_soon(dht.run)
                node = Node(nursery, config, environment, identity, transport, dht)
                try:
                    yield node
                finally:
                    node._closed = True
                    with trio.move_on_after(_LINGER_SECONDS, shield=True):
                        await node._links.aclose()


def open_node(config: Config | None = None) -> AbstractAsyncContextManager[Node]:
    """Start a node, on which `node.open_topic` joins any number of topics."""
    return start_node(_checked(config or Config()), Environment())


@asynccontextmanager
async def open_topic(
    name: str | bytes, *, secret: str | bytes, config: Config | None = None
) -> AsyncIterator[Topic]:
    """Join a topic on a node of its own. It returns at once; `wait_joined` waits for a peer."""
    config = _checked(config or Config())
    keys = TopicKeys(name, secret, config.secret_rotation)  # Bad arguments open no socket.
    async with open_node(config) as node, node._open_topic(keys, config) as topic:
        yield topic
