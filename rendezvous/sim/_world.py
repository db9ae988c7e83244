"""A network, a DHT and the hosts on them, all drawn from one seed."""

import itertools
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager
from random import Random

import trio

from .._base.tasks import open_background
from ..peers import Address
from ._host import Host, Interface
from ._mainline import DhtModel, DhtNode, Mainline
from ._network import Network, NetworkModel, Place
from ._time import VirtualClock

EPOCH = 1_800_000_000.0
"""The true time at which a run starts, unless it is shifted. It is the start of a minute."""

Side = Collection[Host | str]
"""Hosts, or the names of groups, whose later hosts are then on that side too."""


class World:
    def __init__(self, seed: int, network: NetworkModel, dht: DhtModel, epoch: float) -> None:
        self.seed = seed
        self.epoch = epoch
        clock = trio.lowlevel.current_clock()
        assert isinstance(clock, VirtualClock)
        self.network = Network(network, Random(f"{seed} network"), clock)
        self.dht = Mainline(self.network, dht, seed)
        self._numbers = itertools.count(1)
        self._gateways: dict[str, str] = {}

    def new_ip(self) -> str:
        return ".".join(map(str, (11 << 24 | next(self._numbers)).to_bytes(4)))

    def add_host(
        self,
        *,
        nat: str | None = None,
        clock_offset: float = 0.0,
        up: float | None = None,
        down: float | None = None,
        round_trip: float | None = None,
        stack: str = "ipv4",
    ) -> Host:
        """Hosts that name the same `nat` share one public address.

        `up` and `down` are in bit/s. `round_trip` is to a host with no delay of its own.
        """
        ip, outside = self.new_ip(), None
        random = Random(f"{self.seed} host {ip}")
        if nat is not None:
            gateway = self._gateways.setdefault(nat, ip)
            ip, outside = "10" + ip[2:], Address(gateway, 1024 + next(self._numbers) % 60000)
        host = Host(self.network, ip, random, self.epoch + clock_offset, outside, stack)
        host.set_bandwidth(up, down)
        if round_trip is not None:
            host.interface.delay = round_trip / 2
        return host

    def partition(self, *sides: Side, one_way: bool = False, dht: str = "shared") -> None:
        """Stop packets between the sides; if `one_way`, only from earlier ones to later ones.

        `dht` says who keeps the DHT: every side (`shared`), the first (`first`), or each side its
        own share of the nodes (`split`). Hosts on no side reach everyone.
        """
        side_of: dict[object, int] = {item: n for n, side in enumerate(sides) for item in side}

        def side(place: Place) -> int | None:
            if isinstance(place, Interface):
                return side_of.get(place.host, side_of.get(place.host.group))
            assert isinstance(place, DhtNode)
            return {"shared": None, "first": 0, "split": place.index % len(sides)}[dht]

        def blocked(source: Place, destination: Place) -> bool:
            here, there = side(source), side(destination)
            if here is None or there is None:
                return False
            return here < there if one_way else here != there

        self.network.blocked = blocked

    def heal(self) -> None:
        self.network.blocked = None


@asynccontextmanager
async def open_world(
    seed: int = 0,
    network: NetworkModel | None = None,
    dht: DhtModel | None = None,
    epoch: float = EPOCH,
) -> AsyncIterator[World]:
    world = World(seed, network or NetworkModel(), dht or DhtModel(), epoch)
    async with open_background() as nursery:
        nursery.start_soon(world.network.clock.raise_failure)
        yield world
