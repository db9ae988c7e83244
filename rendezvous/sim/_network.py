"""An internet in memory: hosts, the delays and faults between them, and datagrams."""

import functools
import math
import socket
from collections.abc import Callable
from dataclasses import dataclass
from random import Random
from typing import Any, Protocol

from .._base.checks import Section, bounded, quantity
from ..errors import ConfigError
from ..peers import Address, is_ip
from ._line import QUEUE_SECONDS, Line
from ._process import Process
from ._time import VirtualClock

_DATAGRAM_HEADER_BYTES = 28
"""IPv4 and UDP. The model charges IPv6 the same."""

STACKS = {
    "ipv4": (socket.AF_INET,),
    "ipv6": (socket.AF_INET6,),
    "dual": (socket.AF_INET, socket.AF_INET6),
}
"""The address families that a host can have."""


@functools.lru_cache(maxsize=8192)
def in_family(ipv4: str, family: socket.AddressFamily) -> str:
    """Every place is numbered by an IPv4 address. In IPv6 it has a /64 that is made from that."""
    if family == socket.AF_INET:
        return ipv4
    return socket.inet_ntop(family, b"\x2a\0\0\1" + socket.inet_aton(ipv4) + (1).to_bytes(8))


@dataclass(frozen=True, kw_only=True)
class NetworkModel(Section):
    """The delays and losses of the simulated network.

    Raises:
        ConfigError: A setting has the wrong type, or is out of range.
    """

    min_round_trip: float = bounded(0.03, 0)
    """The shortest round trip between two hosts, in seconds."""
    max_round_trip: float = bounded(0.3, 0)
    """The longest round trip between two hosts, in seconds."""
    jitter: float = bounded(0.005, 0)
    """The longest random delay that is added to a packet, in seconds."""
    loss: float = quantity(0.0, 0, 1)
    """The share of packets that are lost. A stream resends them late."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_round_trip < self.min_round_trip:
            raise ConfigError("max_round_trip must not be below min_round_trip")


class Place(Protocol):
    """One end of a path."""

    delay: float
    """Its share of the one-way delay of any path."""
    up: bool
    uplink: Line
    downlink: Line


class End(Place, Protocol):
    """A place at which a process can hold a connection."""

    process: Process


Receiver = Callable[[bytes, Address], None]


class Network:
    def __init__(self, model: NetworkModel, random: Random, clock: VirtualClock) -> None:
        self.clock = clock
        self.model = model
        self.random = random
        self.names: dict[str, str] = {}
        self.blocked: Callable[[Place, Place], bool] | None = None
        """Whether a partition stops packets from the first place to the second."""
        self.datagram_routes: dict[Address, tuple[Place, Receiver]] = {}
        self.listeners: dict[Address, Any] = {}
        self.hosts: dict[str, End] = {}
        self.find_dht_node: Callable[[Address], tuple[Place, Receiver] | None] = lambda _: None

    def new_delay(self, random: Random) -> float:
        return random.uniform(self.model.min_round_trip, self.model.max_round_trip) / 4

    def passes(self, source: Place, destination: Place) -> bool:
        return (
            source.up
            and destination.up
            and (self.blocked is None or not self.blocked(source, destination))
        )

    def is_lost(self) -> bool:
        return self.model.loss > 0 and self.random.random() < self.model.loss

    def delay(self, source: Place, destination: Place) -> float:
        return source.delay + destination.delay + self.model.jitter * self.random.random()

    def send_datagram(self, place: Place, source: Address, data: bytes, to: Address) -> None:
        left_at = self._queue_datagram(place.uplink, data, self.clock.now)
        route = self.datagram_routes.get(to) or self.find_dht_node(to)
        if left_at is None or route is None or not self.passes(place, route[0]) or self.is_lost():
            return
        there, receive = route
        arrival = left_at + self.delay(place, there)
        if there.downlink.bytes_per_second == math.inf:
            there.downlink.carried_bytes += _DATAGRAM_HEADER_BYTES + len(data)
            self.clock.call_at(arrival, receive, data, source)
        else:
            self.clock.call_at(arrival, self._reach_far_line, route, data, source, arrival)

    def _reach_far_line(
        self, route: tuple[Place, Receiver], data: bytes, source: Address, now: float
    ) -> None:
        if (arrival := self._queue_datagram(route[0].downlink, data, now)) is not None:
            self.clock.call_at(arrival, route[1], data, source)

    def _queue_datagram(self, line: Line, data: bytes, now: float) -> float | None:
        """When it has left the line, or None if it is dropped. Twice a full queue drops all."""
        if line.is_full(now) and line.queue_seconds(now) > QUEUE_SECONDS * (
            1 + self.random.random()
        ):
            return None
        return line.carry(_DATAGRAM_HEADER_BYTES + len(data), now)

    def resolve(self, host: str, family: socket.AddressFamily) -> list[str]:
        if is_ip(host):
            return [host] if family in (Address(host, 0).family, socket.AF_UNSPEC) else []
        if host not in self.names:
            return []
        return [in_family(self.names[host], family or socket.AF_INET)]
