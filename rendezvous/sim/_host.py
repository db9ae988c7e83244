"""One simulated machine: what a node gets in place of sockets and a wall clock."""

import socket
from collections.abc import Callable
from dataclasses import dataclass
from random import Random
from typing import NoReturn

import trio

from ..environment import Environment
from ..identity import Certificate
from ..peers import Address
from ._network import Network, Receiver
from ._stream import SimTransport

_PORT = 4000


@dataclass(eq=False)
class Interface:
    """A host's attachment to the network. A crash or a new address ends it, and its streams."""

    host: "Host"
    ip: str
    delay: float
    up: bool = True


class Host:
    def __init__(
        self, network: Network, ip: str, random: Random, epoch: float, nat: Address | None = None
    ) -> None:
        """With `nat`, others see datagrams come from there, and nobody can dial in."""
        self.group: str | None = None
        self.epoch = epoch
        """What its wall clock read at time zero."""
        self.on_datagram_sent: Callable[[bytes], None] = lambda data: None
        self.environment = Environment(self, lambda: self.epoch + network.clock.now, random)
        self.interface = Interface(self, ip, network.new_delay(random))
        self._network = network
        self._nat = nat
        self._transport: SimTransport | None = None
        self._receiver: Receiver | None = None
        self._attach()

    def power_off(self) -> None:
        self.interface.up = False
        self._receiver = self._transport = None
        self._detach()

    def move(self, ip: str) -> None:
        """Take a new attachment, under the same address or another."""
        self.interface.up = False
        self._detach()
        self.interface = Interface(self, ip, self.interface.delay)
        self._attach()

    def bind(self, listen: Address, certificate: Certificate) -> tuple[SimTransport, "_Socket"]:
        def close() -> None:
            if self._transport is transport:
                self._transport = None
                self._network.listeners.pop(Address(self.interface.ip, _PORT), None)

        address = Address("0.0.0.0", _PORT)
        transport = SimTransport(
            self._network,
            lambda: self.interface,
            lambda: self.public_address,
            address,
            certificate,
            close,
        )
        self._transport = transport
        self._attach()
        return transport, self.bind_datagrams(listen)

    def bind_datagrams(self, listen: Address) -> "_Socket":
        return _Socket(self)

    async def resolve(self, host: str, family: socket.AddressFamily) -> list[str]:
        await trio.sleep(0 if host[0].isdigit() else 2 * self.interface.delay)
        return self._network.resolve(host, family)

    def source_host(self, destination: Address) -> str | None:
        return self.interface.ip

    @property
    def public_address(self) -> Address:
        return self._nat or Address(self.interface.ip, _PORT)

    def _attach(self) -> None:
        self._network.datagram_routes[self.public_address] = (self.interface, self._receive)
        if self._nat is None:
            self._network.hosts[self.interface.ip] = self.interface
            if self._transport is not None:
                self._network.listeners[self.public_address] = self._transport

    def _detach(self) -> None:
        self._network.datagram_routes.pop(self.public_address, None)
        self._network.hosts.pop(self.interface.ip, None)
        self._network.listeners.pop(self.public_address, None)

    def _receive(self, data: bytes, source: Address) -> None:
        if self._receiver is not None:
            self._receiver(data, source)


class _Socket:
    def __init__(self, host: Host) -> None:
        self.address = Address("0.0.0.0", _PORT)
        self._host = host

    def send(self, data: bytes, address: Address) -> None:
        host = self._host
        if host.interface.up:
            host.on_datagram_sent(data)
            host._network.send_datagram(host.interface, host.public_address, data, address)

    async def run(self, receive: Receiver) -> NoReturn:
        self._host._receiver = receive
        try:
            await trio.sleep_forever()
        finally:
            self._host._receiver = None

    def close(self) -> None:
        pass
