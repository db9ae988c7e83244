"""One simulated machine: what a node gets in place of sockets and a wall clock."""

import contextvars
import socket
from collections.abc import Callable
from contextlib import AbstractContextManager
from random import Random
from typing import NoReturn

import trio

from ..dht.datagrams import Receive
from ..environment import Environment
from ..identity import Certificate
from ..peers import Address
from ._line import Line
from ._network import STACKS, Network, in_family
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
        self,
        network: Network,
        ip: str,
        random: Random,
        epoch: float,
        nat: Address | None = None,
        stack: str = "ipv4",
    ) -> None:
        """With `nat`, others see datagrams come from there, and nobody can dial in.

        IPv6 is not translated, but the same router keeps its dials out.
        """
        self.group: str | None = None
        self.epoch = epoch
        """What its wall clock read at time zero."""
        self.on_datagram_sent: Callable[[bytes], None] = lambda data: None
        self.environment = Environment(self, lambda: self.epoch + network.clock.now, random)
        self.uplink, self.downlink, self.process = Line(), Line(), Process(network.clock)
        self.interface = Interface(self, ip, network.new_delay(random))
        self._network = network
        self._nat = nat
        self._families = STACKS[stack]
        self._bound = Address("0.0.0.0" if stack == "ipv4" else "::", _PORT)
        self._transport: SimTransport | None = None
        self._receiver: Receive | None = None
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
                for address in self._public_addresses():
                    self._network.listeners.pop(address, None)

        transport = SimTransport(
            self._network,
            lambda: self.interface,
            self.address_in,
            self._bound,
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
        family = destination.family
        return in_family(self.interface.ip, family) if family in self._families else None

    def adapter_hosts(self) -> list[str]:
        return [in_family(self.interface.ip, family) for family in self._families]

    @property
    def public_address(self) -> Address:
        return self._public_addresses()[0]

    def address_in(self, family: socket.AddressFamily) -> Address | None:
        """Where others see its packets of that family come from, if it has the family."""
        if family not in self._families:
            return None
        if self._nat is not None and family == socket.AF_INET:
            return self._nat
        return Address(in_family(self.interface.ip, family), _PORT)

    def _public_addresses(self) -> list[Address]:
        return [address for address in map(self.address_in, self._families) if address]

    def _attach(self) -> None:
        for address in self._public_addresses():
            self._network.datagram_routes[address] = (self.interface, self._receive)
            if self._nat is None:
                self._network.hosts[address.host] = self.interface
                if self._transport is not None:
                    self._network.listeners[address] = self._transport

    def _detach(self) -> None:
        for address in self._public_addresses():
            self._network.datagram_routes.pop(address, None)
            self._network.hosts.pop(address.host, None)
            self._network.listeners.pop(address, None)

    def _send(self, data: bytes, address: Address) -> None:
        source = self.address_in(address.family)
        # Like most home routers, a NAT does not turn a packet for its own address back inwards.
        if self.interface.up and source is not None and address != self._nat:
            self.on_datagram_sent(data)
            self._network.send_datagram(self.interface, source, data, address)

    def _receive(self, data: bytes, source: Address) -> None:
        if self._receiver is None:
            return
        if not self.process.is_paused:
            if (answer := self._receiver(data, source)) is not None:
                self._send(answer, source)
        elif len(self._unread) < _MAX_UNREAD_DATAGRAMS:
            self._unread.append((data, source))
            self.process.on_resume(self._receive_unread)

    def _receive_unread(self) -> None:
        unread, self._unread = self._unread, []
        for data, source in unread:
            self._receive(data, source)


class _Socket:
    def __init__(self, host: Host) -> None:
        self.address = host._bound
        self._host = host

    def send(self, data: bytes, address: Address) -> None:
        self._host._send(data, address)

    async def run(self, receive: Receive) -> NoReturn:
        # A task that a datagram starts belongs to the process that reads the socket.
        context = contextvars.copy_context()
        self._host._receiver = lambda data, source: context.run(receive, data, source)
        try:
            await trio.sleep_forever()
        finally:
            self._host._receiver = None

    def close(self) -> None:
        pass
