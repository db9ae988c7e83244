"""All that a node takes from the machine. The simulator replaces this, and nothing else."""

import errno
import os
import socket
import time
from dataclasses import dataclass, field
from random import Random, SystemRandom
from typing import Protocol

import trio

from ._base.clock import WallClock
from .dht import Datagrams, UdpSocket
from .errors import StartupError
from .identity import Certificate
from .peers import Address, is_ip
from .transport import TlsTransport, Transport

_PORT_ATTEMPTS = 16


class Network(Protocol):
    def bind(self, listen: Address, certificate: Certificate) -> tuple[Transport, Datagrams]:
        """A stream listener and a datagram socket on one port. An empty host means all."""

    def bind_datagrams(self, listen: Address) -> Datagrams: ...

    async def resolve(self, host: str, family: socket.AddressFamily) -> list[str]:
        """The IP addresses of `host`; none if it cannot be resolved."""

    def source_host(self, destination: Address) -> str | None:
        """Our own IP address on the way to `destination`, if there is a way."""


class HostNetwork:
    def bind(self, listen: Address, certificate: Certificate) -> tuple[Transport, Datagrams]:
        host = listen.host or ("::" if socket.has_dualstack_ipv6() else "0.0.0.0")
        attempts = 1 if listen.port else _PORT_ATTEMPTS
        while True:
            try:
                transport = TlsTransport(Address(host, listen.port), certificate)
            except OSError as error:
                raise cannot_listen(listen, error) from error
            try:
                return transport, self.bind_datagrams(Address(host, transport.address.port))
            except StartupError:  # The port that was free for TCP may be taken for UDP.
                transport.close()
                if not (attempts := attempts - 1):
                    raise

    def bind_datagrams(self, listen: Address) -> Datagrams:
        # The public DHT is IPv4, so a node on every interface uses that.
        host = "0.0.0.0" if listen.host in ("", "::") else listen.host
        try:
            return UdpSocket(Address(host, listen.port))
        except OSError as error:
            raise cannot_listen(listen, error) from error

    async def resolve(self, host: str, family: socket.AddressFamily) -> list[str]:
        if is_ip(host):
            return [host] if family in (Address(host, 0).family, socket.AF_UNSPEC) else []
        try:
            found = await trio.socket.getaddrinfo(host, None, family, socket.SOCK_DGRAM)
        except (OSError, UnicodeError):
            return []
        return list(dict.fromkeys(str(entry[4][0]) for entry in sorted(found)))

    def source_host(self, destination: Address) -> str | None:
        try:
            with socket.socket(destination.family, socket.SOCK_DGRAM) as probe:
                probe.connect(destination)  # Picks a route, and sends nothing.
                return str(probe.getsockname()[0])
        except OSError:
            return None


def cannot_listen(listen: Address, error: OSError) -> StartupError:
    cures = {
        errno.EADDRINUSE: "stop what is using it, or choose another port (0 picks a free one)",
        errno.EADDRNOTAVAIL: "listen on an address that this machine has",
        errno.EACCES: "choose a port above 1023",
    }
    cause = os.strerror(error.errno).lower() if error.errno else str(error)
    cure = cures.get(error.errno or 0, "check the address")
    return StartupError(f"cannot listen on {listen}: {cause}; {cure}")


@dataclass(frozen=True)
class Environment:
    network: Network = field(default_factory=HostNetwork)
    wall_clock: WallClock = time.time
    random: Random = field(default_factory=SystemRandom)

    async def resolve_listen(self, text: str) -> Address:
        listen = Address.parse(text, to_bind=True)
        if not listen.host:
            return listen
        for host in await self.network.resolve(listen.host, socket.AF_UNSPEC):
            return Address(host, listen.port)
        raise StartupError(
            f"cannot listen on {listen}: the name does not resolve; use an IP address"
        )
