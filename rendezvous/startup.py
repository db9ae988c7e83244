"""Starts a node: opens its files and sockets in order, and closes them in reverse."""

import os
from collections.abc import AsyncIterator
from contextlib import (
    AbstractAsyncContextManager,
    AsyncExitStack,
    asynccontextmanager,
    closing,
)
from pathlib import Path
from typing import Protocol

from .config import Config
from .discovery import make_dht
from .environment import Environment
from .extras import is_installed
from .history import HybridClock
from .history.files import ClockFile
from .identity import Certificate, open_identity
from .identity.directory import Directory
from .identity.key_files import KeyFiles
from .identity.keystore import load_certificate
from .node import Node, checked_config, topic_secrets
from .records._keys import TopicKeys
from .records._lan_store import open_lan
from .tasks import open_background
from .topic import Topic
from .transport.iroh_endpoint import open_iroh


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
    # that. A private node therefore opens one only when told to.
    return config.dht_routers is None and is_installed("iroh")


@asynccontextmanager
async def start_node(config: Config, environment: Environment) -> AsyncIterator[Node]:
    listen = await environment.resolve_listen(config.listen)
    data_dir = None if config.data_dir is None else Path(config.data_dir)
    async with AsyncExitStack() as stack:
        identity = stack.enter_context(
            open_identity(data_dir, environment.random, own_certificate(config))
        )
        store = config.trust.store
        if store is None and data_dir is not None:
            from .identity.database import TrustDatabase  # Other nodes need not load SQLite.

            store = stack.enter_context(closing(TrustDatabase(data_dir)))
        directory = Directory(config.trust, store, KeyFiles(data_dir) if data_dir else None)
        clock = stack.enter_context(closing(_open_clock(data_dir, config, environment)))
        transport, datagrams = environment.network.bind(listen, identity.certificate)
        stack.callback(transport.close)
        stack.callback(datagrams.close)
        iroh = None
        if wants_iroh(config):
            is_public = config.dht_routers is None
            opening = open_iroh(identity.keys, listen.host, config.relay, is_public=is_public)
            iroh = await stack.enter_async_context(opening)
        lan = await stack.enter_async_context(open_lan(listen.host)) if config.lan else None
        nursery = await stack.enter_async_context(open_background())
        dht = make_dht(datagrams, config, environment)
        nursery.start_soon(dht.run)
        node = Node(
            nursery, config, environment, identity, transport, dht, iroh, directory, clock, lan
        )
        stack.push_async_callback(node._close)
        yield node


def open_node(config: Config | None = None) -> AbstractAsyncContextManager[Node]:
    """Start a node, on which `node.open_topic` joins any number of topics."""
    return start_node(checked_config(config or Config()), Environment())


@asynccontextmanager
async def open_topic(
    name: str | bytes,
    *,
    secret: str | bytes,
    previous_secret: str | bytes | None = None,
    config: Config | None = None,
) -> AsyncIterator[Topic]:
    """Join a topic on a node of its own. It returns at once; `wait_joined` waits for a peer."""
    config = checked_config(config or Config())
    # Checked first, so that bad arguments open no socket.
    secrets = topic_secrets(
        TopicKeys(name, secret, config.secret_rotation), previous_secret, config
    )
    async with open_node(config) as node, node._open_topic(secrets, config) as topic:
        yield topic
