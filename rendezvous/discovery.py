"""Wires a DHT, a topic's records and the four actors together from a `Config`."""

import logging
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager, closing
from pathlib import Path

import trio

from . import actors
from ._base.ed25519 import KEY_BYTES, KeyPair
from ._base.tasks import open_background
from .config import Config
from .dht import PUBLIC_ROUTERS, Datagrams, Dht, families
from .environment import Environment
from .events import Status
from .peers import Address, Peer, is_ip
from .records import RecordStore
from .records.dht_store import DhtRecordStore
from .records.keys import TopicKeys

_log = logging.getLogger(__name__)


def unreachable_routers(routers: Iterable[Address], bound: Address) -> list[str]:
    """A complaint for each router of an address family that a socket bound there lacks."""
    return [
        f"the router {router} cannot be reached from {bound.host}; "
        "listen on an address of its family"
        for router in routers
        if is_ip(router.host) and router.family not in families(bound)
    ]


def make_dht(datagrams: Datagrams, config: Config, environment: Environment) -> Dht:
    routers = PUBLIC_ROUTERS if config.dht_routers is None else config.dht_routers
    addresses = [Address.parse(router) for router in routers]
    for complaint in unreachable_routers(addresses, datagrams.address):
        _log.warning("%s", complaint)
    return Dht(
        datagrams,
        addresses,
        config.dht,
        resolve=environment.network.resolve,
        random=environment.random,
        is_public=any(router in PUBLIC_ROUTERS for router in routers),
        contacts_file=Path(config.data_dir, "dht-contacts.json") if config.data_dir else None,
    )


def make_store(
    dht: Dht, topic: TopicKeys, keys: KeyPair, config: Config, environment: Environment
) -> DhtRecordStore:
    return DhtRecordStore(
        dht,
        topic,
        keys,
        config.dht,
        environment.random,
        max_records=1 if config.interop else config.bootstrap.max_bootstrap_records,
        hidden=config.hidden,
    )


@asynccontextmanager
async def open_dht(config: Config, environment: Environment | None = None) -> AsyncIterator[Dht]:
    """A DHT node on its own, with no links."""
    environment = environment or Environment()
    listen = await environment.resolve_listen(config.listen)
    with closing(environment.network.bind_datagrams(listen)) as datagrams:
        async with open_background() as nursery:
            dht = make_dht(datagrams, config, environment)
            nursery.start_soon(dht.run)
            yield dht


@asynccontextmanager
async def open_record_store(
    name: str | bytes, *, secret: str | bytes, config: Config | None = None
) -> AsyncIterator[RecordStore]:
    """Open a topic's records on the DHT, to run `rendezvous.actors` over an overlay of your own.

    Use it with `async with`. The store signs with a new key, whose public half is its `id`.

    Raises:
        ConfigError: The name or the secret is empty, or is neither text nor bytes.
        StartupError: The node cannot listen on `Config.listen`.
    """
    config, environment = config or Config(), Environment()
    topic = TopicKeys(name, secret, config.secret_rotation)
    keys = KeyPair(environment.random.randbytes(KEY_BYTES))
    async with open_dht(config, environment) as dht:
        yield make_store(dht, topic, keys, config, environment)


async def run_actors(
    swarm: actors.Swarm,
    store: RecordStore,
    config: Config,
    environment: Environment,
    report: Callable[[Status | actors.Merged], None],
) -> None:
    peers = [Peer.parse(text) for text in config.peers]
    async with (
        actors.open_channels(
            swarm,
            store,
            announce=config.publisher.announce and not config.interop,
            max_records=config.bootstrap.max_bootstrap_records,
            wall_clock=environment.wall_clock,
            random=environment.random,
        ) as channels,
        trio.open_nursery() as nursery,
    ):
        nursery.start_soon(actors.bootstrap, channels, config.bootstrap, peers)
        nursery.start_soon(actors.publisher, channels, config.publisher)
        nursery.start_soon(actors.bubble_merge, channels, config.bubble_merge)
        nursery.start_soon(actors.message_overlap_merge, channels, config.overlap_merge)
        async for item in channels.reports:
            report(item)
