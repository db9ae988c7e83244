"""Starts a node: opens its files and sockets in order, and closes them in reverse."""

import logging
import os
import time
from collections.abc import AsyncIterator
from contextlib import (
    AbstractAsyncContextManager,
    AsyncExitStack,
    asynccontextmanager,
    closing,
)
from pathlib import Path
from typing import Protocol

import trio

from ._base.ed25519 import KeyPair
from ._base.extras import is_installed
from ._base.tasks import open_background
from ._base.trio_only import TrioOnly
from .assembly import topic_secrets
from .config import Config, checked_config
from .discovery import make_dht
from .environment import Environment
from .errors import ConfigError, StartupError
from .history.files import ClockFile
from .identity import Certificate, open_identity
from .identity.certificate import TlsKey
from .identity.database import TrustDatabase
from .identity.index import TrustIndex
from .identity.key_files import KeyFiles
from .identity.keystore import load_certificate
from .identity.policy import Claims, Policy
from .invitation import read_invitation
from .messages.stamps import HybridClock
from .node import Node, open_topic_on
from .parts import NodeParts
from .reachability import OwnAddresses
from .records.keys import TopicKeys
from .records.lan_store import open_lan
from .swarm import Switchboard
from .swarm.matchmaker import Matchmaker
from .swarm.remembered import forget_old_topics
from .topic import Topic
from .transport import Links
from .transport.handshake import Handshake
from .transport.iroh_endpoint import LINK_ALPN, IrohEndpoint, open_iroh

_log = logging.getLogger(__name__)

_GOODBYE_SECONDS = 0.5
"""Longer than nearly any round trip on the internet."""


class _HasCertificate(Protocol):
    @property
    def tls_certificate(self) -> str | os.PathLike[str] | None: ...

    @property
    def tls_key(self) -> str | os.PathLike[str] | None: ...


def own_certificate(config: _HasCertificate) -> Certificate | None:
    if config.tls_certificate is None or config.tls_key is None:
        return None
    return load_certificate(Path(config.tls_certificate), Path(config.tls_key))


def _open_clock(data_dir: Path | None, config: Config, environment: Environment) -> HybridClock:
    if data_dir is None:
        return HybridClock(environment.wall_clock, config.clock_tolerance)
    file = ClockFile(data_dir / "clock.json")
    return HybridClock(environment.wall_clock, config.clock_tolerance, file.load(), file.save)


def wants_iroh(config: Config) -> bool:
    if config.iroh is not None or config.relay or config.interop:
        return config.iroh is not False
    # Every iroh endpoint asks the local network for a UPnP gateway, and the binding cannot stop
    # that. A node that stays off the public DHT therefore opens one only when told to.
    return config.dht_routers is None and not config.lan and is_installed("iroh")


async def _start_iroh(
    stack: AsyncExitStack, keys: KeyPair, host: str, config: Config
) -> IrohEndpoint | None:
    if not wants_iroh(config):
        return None
    try:
        opening = open_iroh(keys, host, config.relay, is_public=config.dht_routers is None)
        return await stack.enter_async_context(opening)
    except StartupError as error:
        if config.iroh or config.relay or config.interop:
            raise
        _log.warning("going on without iroh, so NAT may be in the way: %s", error)
        return None


@asynccontextmanager
async def start_node(config: Config, environment: Environment) -> AsyncIterator[Node]:
    listen = await environment.resolve_listen(config.listen)
    data_dir = None if config.data_dir is None else Path(config.data_dir)
    async with AsyncExitStack() as stack:
        identity = stack.enter_context(
            open_identity(data_dir, environment.random, own_certificate(config))
        )
        if data_dir is not None:
            forget_old_topics(data_dir, time.time())
        store = config.trust.store
        if store is None and data_dir is not None:
            store = stack.enter_context(closing(TrustDatabase(data_dir)))
        matchmaker = Matchmaker(identity.keys.public, environment.wall_clock, environment.random)
        switchboard, key_files = Switchboard(matchmaker), KeyFiles(data_dir) if data_dir else None
        index = TrustIndex(config.trust, store, key_files, switchboard.review)
        clock = stack.enter_context(closing(_open_clock(data_dir, config, environment)))
        transport, datagrams = environment.network.bind(listen, identity.certificate)
        stack.callback(transport.close)
        stack.callback(datagrams.close)
        iroh = await _start_iroh(stack, identity.keys, listen.host, config)
        lan = await stack.enter_async_context(open_lan(listen.host)) if config.lan else None
        nursery = await stack.enter_async_context(open_background())
        dht = make_dht(datagrams, config, environment)
        nursery.start_soon(dht.run)
        nursery.start_soon(index.run)
        nursery.start_soon(matchmaker.ask_forever)
        nursery.start_soon(matchmaker.answer_forever)
        keys, lan_hosts = identity.keys, lan.hosts if lan else ()
        addresses = OwnAddresses(transport.address, config, dht, environment.network, lan_hosts)
        handshake = Handshake(
            keys, environment.wall_clock, environment.random, config.clock_tolerance
        )
        dial_iroh = iroh.dial_wire if iroh else None
        links = Links(
            nursery, keys.public, transport, handshake, config.links, switchboard, dial_iroh
        )
        if iroh is not None:
            iroh.listen(LINK_ALPN, lambda connection: links.take(iroh.wire_for(connection)))
            nursery.start_soon(iroh.accept_forever)
            if iroh.relay_watch is not None:
                nursery.start_soon(iroh.relay_watch.check_forever)
            nursery.start_soon(addresses.tell_iroh_forever, iroh)
        tls_key = TlsKey.of(identity.certificate.der)
        claims = Claims(config.name, config.trust.secret_only, identity.successions, tls_key)
        parts = NodeParts(
            nursery=nursery,
            config=config,
            environment=environment,
            identity=identity,
            clock=clock,
            policy=Policy(
                config.trust, index, claims, data_dir if config.trust.store is None else None
            ),
            dht=dht,
            addresses=addresses,
            switchboard=switchboard,
            matchmaker=matchmaker,
            links=links,
            iroh=iroh,
            lan=lan,
        )
        stack.push_async_callback(_say_goodbye, parts)
        yield Node(parts)


async def _say_goodbye(node: NodeParts) -> None:
    node.is_closed = True
    with trio.move_on_after(_GOODBYE_SECONDS, shield=True):
        async with trio.open_nursery() as nursery:
            if node.gossip_connections is not None:
                nursery.start_soon(node.gossip_connections.aclose)
            nursery.start_soon(node.policy.index.wait_written)
            await node.links.aclose()


def open_node(config: Config | None = None) -> AbstractAsyncContextManager[Node]:
    """Start a node, for as long as an `async with` block lasts.

    Use this to join several topics on one port and under one id, with `Node.open_topic`.

    Raises:
        ConfigError: `config` is not acceptable.
        StartupError: The port is taken, the data directory is in use or damaged, or a setting needs
            an extra that is not installed.
    """
    return TrioOnly("open_node", start_node(checked_config(config or Config()), Environment()))


def open_topic(
    name: str | bytes | None = None,
    *,
    secret: str | bytes | None = None,
    previous_secret: str | bytes | None = None,
    config: Config | None = None,
    invite: str | None = None,
) -> AbstractAsyncContextManager[Topic]:
    """Join a topic on a node of its own, for as long as an `async with` block lasts.

    The block starts at once, and the search for other members goes on behind it.
    `Topic.wait_joined` waits for the first. Leaving the block gives the last messages a few seconds
    at most, so call `Topic.flush` first if they must arrive.

    Args:
        name: The topic's name. Text is taken as NFC in UTF-8, here and in the secrets.
        secret: What every member holds, and nobody else. `rendezvous secret` makes one.
        previous_secret: An older secret that is accepted too, while a swarm changes over.
        config: The settings. By default the node uses the public DHT and a throwaway identity.
        invite: A line from `rendezvous invite`, in place of the name and the secret.

    Raises:
        ConfigError: An argument is missing or not acceptable.
        StartupError: The port is taken, the data directory is in use or damaged, or a setting needs
            an extra that is not installed.
    """
    return TrioOnly("open_topic", _open_topic(name, secret, previous_secret, config, invite))


@asynccontextmanager
async def _open_topic(
    name: str | bytes | None,
    secret: str | bytes | None,
    previous_secret: str | bytes | None,
    config: Config | None,
    invite: str | None,
) -> AsyncIterator[Topic]:
    config = checked_config(config or Config())
    if invite is not None:
        if name is not None or secret is not None:
            raise ConfigError("an invitation holds the name and the secret; give it alone")
        (invitation := read_invitation(invite)).warn_of_other_routers(config)
        name, secret, config = invitation.topic, invitation.secret, invitation.applied_to(config)
    if name is None or secret is None:
        raise ConfigError(
            "open_topic needs an invite, or a name and a secret; make one with `rendezvous secret`"
        )
    # Checked first, so that bad arguments open no socket.
    secrets = topic_secrets(
        TopicKeys(name, secret, config.secret_rotation), previous_secret, config
    )
    async with open_node(config) as node, open_topic_on(node, secrets, config) as topic:
        yield topic
