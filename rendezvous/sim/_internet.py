"""The simulator for programs: open ordinary nodes on it, and break the network between them."""

import dataclasses
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from typing import TypeVar

from ..config import Config
from ..errors import ConfigError
from ..node import Node
from ..startup import start_node
from ._host import Host
from ._mainline import ROUTER, DhtModel
from ._network import NetworkModel
from ._time import run_virtually
from ._world import World, open_world

_Result = TypeVar("_Result")


def on_model_dht(config: Config) -> Config:
    """An empty list of routers still means no DHT; any other choice becomes the model's."""
    if config.interop or config.relay or config.iroh or config.lan:
        raise ConfigError("the simulator has no iroh or mDNS; remove interop, relay, iroh and lan")
    routers = () if config.dht_routers == () else (ROUTER,)
    return dataclasses.replace(config, dht_routers=routers, listen=":0")


class Internet:
    """A simulated internet with a DHT, which `simulate` hands to your function."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._hosts: dict[Node, Host] = {}

    @asynccontextmanager
    async def open_node(
        self, config: Config | None = None, *, nat: str | None = None, clock_offset: float = 0.0
    ) -> AsyncIterator[Node]:
        """Start an ordinary `rendezvous.Node` on a new host, for an `async with` block.

        Args:
            config: The node's settings. Its address and routers become the simulator's.
            nat: Any name for a NAT. The nodes behind one share an address, and take no dials.
            clock_offset: The seconds by which this host's clock is ahead.

        Raises:
            ConfigError: `config` asks for `interop`, `relay`, `iroh` or `lan`, which are not
                simulated.
        """
        host = self._world.add_host(nat=nat, clock_offset=clock_offset)
        async with AsyncExitStack() as stack:
            # The caller's block may hold many nodes, so it belongs to none of their processes.
            with host.running():
                starting = start_node(on_model_dht(config or Config()), host.environment)
                node = await stack.enter_async_context(starting)
            self._hosts[node] = host
            yield node

    def partition(self, *sides: Iterable[Node], one_way: bool = False) -> None:
        """Stop packets between the sides; if `one_way`, only from earlier sides to later ones."""
        hosts = ([self._hosts[node] for node in side] for side in sides)
        self._world.partition(*hosts, one_way=one_way)

    def heal(self) -> None:
        """End every partition."""
        self._world.heal()

    def crash(self, node: Node) -> None:
        """Cut the power to a node's host. Nothing more leaves it, not even a goodbye."""
        self._hosts[node].power_off()


def simulate(
    main: Callable[[Internet], Awaitable[_Result]],
    *,
    seed: int = 0,
    network: NetworkModel | None = None,
    dht: DhtModel | None = None,
) -> _Result:
    """Run `main(internet)` under trio in virtual time, and return its result.

    Time jumps whenever every task waits, so sleeps take no real time, and `main` must not wait on
    real sockets or threads. The same `seed` repeats a run exactly.
    """

    async def start() -> _Result:
        async with open_world(seed, network, dht) as world:
            return await main(Internet(world))

    return run_virtually(start, seed)
