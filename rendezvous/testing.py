"""A private DHT on loopback, for your own tests.

async with rendezvous.testing.open_local_dht() as dht:
    async with rendezvous.open_topic("room", secret=secret, config=dht.config()) as topic:
        ...
"""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from typing import Any

import trio

from .config import Config
from .dht import Dht, DhtConfig
from .discovery import open_dht
from .errors import ConfigError, StartupError
from .peers import Address

__all__ = ["LocalDht", "open_local_dht"]

_MAX_NODES = 200
_START_SECONDS = 30.0


@dataclass(frozen=True)
class LocalDht:
    routers: tuple[str, ...]
    """`host:port` of each node. Any one will do for `Config.dht_routers` or `--dht`."""

    def config(self, **settings: Any) -> Config:
        """A `Config` that stays on this DHT and on loopback, with any other settings given."""
        listen = str(Address(Address.parse(self.routers[0]).host, 0))
        return Config(**{"listen": listen, "dht_routers": self.routers[:1], **settings})


@asynccontextmanager
async def open_local_dht(size: int = 8, *, host: str = "127.0.0.1") -> AsyncIterator[LocalDht]:
    """Run `size` DHT nodes that already know each other."""
    if not 1 <= size <= _MAX_NODES:
        raise ConfigError(f"a local DHT has from 1 to {_MAX_NODES} nodes, not {size}")
    nodes: list[Dht] = []
    async with AsyncExitStack() as stack:
        for _ in range(size):
            config = Config(
                listen=str(Address(host, 0)),
                dht_routers=[str(node.address) for node in nodes[:1]],
                dht=DhtConfig(serve_after=0),
            )
            nodes.append(await stack.enter_async_context(open_dht(config)))
            if len(nodes) > 1:
                await _introduce(nodes[-1])
        yield LocalDht(tuple(str(node.address) for node in nodes))


async def _introduce(node: Dht) -> None:
    with trio.move_on_after(_START_SECONDS):
        await node.wait_contact()
        await node.refresh()
        return
    raise StartupError(
        "the nodes of the local DHT cannot reach each other; is loopback UDP allowed?"
    )
