"""A private DHT on loopback, for your own tests::

    async with rendezvous.testing.open_local_dht() as dht:
        async with rendezvous.open_topic("room", secret=secret, config=dht.config()) as topic:
            ...

The same works under asyncio, and with a plain `with` where there is no event loop.
"""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from typing import Any

import trio

from ._base.trio_only import is_under_asyncio
from ._bridge.thread import Held
from ._bridge.waiting import block_closed, block_opened, wait_closed, wait_opened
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
    """A private DHT that is running on this machine, from `open_local_dht`."""

    routers: tuple[str, ...]
    """The address of each node. Any one will do for `Config.dht_routers` or `--dht`."""

    def config(self, **settings: Any) -> Config:
        """Return a `Config` that stays on this DHT and its host, with any other settings given.

        Raises:
            ConfigError: A setting is not acceptable.
        """
        listen = str(Address(Address.parse(self.routers[0]).host, 0))
        return Config(**{"listen": listen, "dht_routers": self.routers[:1], **settings})


class _AnyBlock:
    """Under trio the nodes run in the caller's loop, and otherwise in a thread."""

    def __init__(self, block: AbstractAsyncContextManager[LocalDht]) -> None:
        self._block = block

    async def __aenter__(self) -> LocalDht:
        if not is_under_asyncio():
            return await self._block.__aenter__()
        self._held = Held(lambda: self._block)
        return await wait_opened(self._held)

    async def __aexit__(self, *exception: Any) -> bool | None:
        if not is_under_asyncio():
            return await self._block.__aexit__(*exception)
        await wait_closed(self._held)
        return None

    def __enter__(self) -> LocalDht:
        self._held = Held(lambda: self._block)
        return block_opened(self._held)

    def __exit__(self, *_: object) -> None:
        block_closed(self._held)


def open_local_dht(size: int = 8, *, host: str = "127.0.0.1") -> _AnyBlock:
    """Run `size` DHT nodes on `host`, and give a `LocalDht` once they know each other.

    Use it with `async with` under trio or asyncio, or with a plain `with`.

    Raises:
        ConfigError: `size` is not from 1 to 200.
        StartupError: The nodes cannot listen on `host`, or cannot reach each other.
    """
    return _AnyBlock(_run_nodes(size, host))


@asynccontextmanager
async def _run_nodes(size: int, host: str) -> AsyncIterator[LocalDht]:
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
