"""One simulated machine: what a node gets in place of sockets and a wall clock."""

import contextvars
import socket
from collections.abc import Callable
from contextlib import AbstractContextManager
from random import Random
from typing import NoReturn

import trio

from ..environment import Environment
from ..identity import Certificate
from ..peers import Address
from ._line import Line
from ._network import Network, Receiver
from ._process import Process
from ._stream import SimTransport

_PORT = 4000
_MAX_UNREAD_DATAGRAMS = 166
"""Linux's default buffer of 208 KiB, at the 1,280 bytes that it charges for a DHT packet."""


class Interface:
    """A host's attachment to the network. A crash or a new address ends it, and its streams."""

    def __init__(self, host: "Host", ip: str, delay: float) -> None:
        self.host = host
        self.ip = ip
        self.delay = delay
        self.up = True
        self.uplink, self.downlink, self.process = host.uplink, host.downlink, host.process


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
        self.uplink, self.downlink, self.process = Line(), Line(), Process(network.clock)
        self.interface = Interface(self, ip, network.new_delay(random))
        self._network = network
        self._nat = nat
        self._transport: SimTransport | None = None
        self._receiver: Receiver | None = None
        self._unread: list[tuple[bytes, Address]] = []
        self._attach()

    @property
    def bytes_up(self) -> int:
        """All that it has sent, with headers and acknowledgements."""
        return self.uplink.carried_bytes

    @property
    def bytes_down(self) -> int:
        return self.downlink.carried_bytes

    @property
    def is_paused(self) -> bool:
        return self.process.is_paused

    def set_bandwidth(self, up: float | None = None, down: float | None = None) -> None:
        """In bit/s. None leaves a direction as it is, and infinity lifts its limit."""
        for line, rate in ((self.uplink, up), (self.downlink, down)):
            if rate is not None:
                line.bytes_per_second = rate / 8

    def running(self) -> AbstractContextManager[None]:
        """Within this, the current task and those that it starts belong to the host's process."""
        return self.process.running()

    def pause(self, seconds: float) -> None:
        """Freeze the process. If the caller belongs to it, that stops at its next checkpoint."""
        self.process.pause(seconds)

    def power_off(self) -> None:
        self.interface.up = False
        self._receiver = self._transport = None
        self._detach()
        self.process.resume()  # Its tasks must be able to end.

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
        if self._receiver is None:
            return
        if not self.process.is_paused:
            self._receiver(data, source)
        elif len(self._unread) < _MAX_UNREAD_DATAGRAMS:
            self._unread.append((data, source))
            self.process.on_resume(self._receive_unread)

    def _receive_unread(self) -> None:
        unread, self._unread = self._unread, []
        for data, source in unread:
            self._receive(data, source)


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
        # A task that a datagram starts belongs to the process that reads the socket.
        context = contextvars.copy_context()
        self._host._receiver = lambda data, source: context.run(receive, data, source)
        try:
            await trio.sleep_forever()
        finally:
            self._host._receiver = None

    def close(self) -> None:
        pass
