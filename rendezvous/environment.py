"""All that a node takes from the machine. The simulator replaces this, and nothing else."""

import errno
import socket
import time
from dataclasses import dataclass, field
from random import Random, SystemRandom
from typing import Protocol

import ifaddr
import trio

from ._base.clock import WallClock
from ._base.text import socket_error_text
from .dht import Datagrams, UdpSocket
from .errors import StartupError
from .identity import Certificate
from .peers import Address, is_ip
from .transport import TlsTransport, Transport

_DYNAMIC_PORTS = range(49152, 65536)
"""RFC 6335 assigns these to no service."""
_SPARE_PORTS = 15
"""With half of all ports unusable, one start in 65,000 would fail."""


class Network(Protocol):
    def bind(self, listen: Address, certificate: Certificate) -> tuple[Transport, Datagrams]:
        """A stream listener and a datagram socket on one port. An empty host means all."""

    def bind_datagrams(self, listen: Address) -> Datagrams: ...

    async def resolve(self, host: str, family: socket.AddressFamily) -> list[str]:
        """The IP addresses of `host`; none if it cannot be resolved."""

    def source_host(self, destination: Address) -> str | None:
        """Our own IP address on the way to `destination`, if there is a way."""

    def adapter_hosts(self) -> list[str]:
        """The IPv4 and IPv6 addresses of all our network adapters."""


class HostNetwork:
    def bind(self, listen: Address, certificate: Certificate) -> tuple[Transport, Datagrams]:
        host = listen.host or _every_interface()
        # A port that is free for TCP may be taken or barred for UDP. Windows bars whole blocks and
        # hands out ports in sequence, so after the system's choice we make our own, far apart.
        spare = [] if listen.port else SystemRandom().sample(_DYNAMIC_PORTS, _SPARE_PORTS)
        port = listen.port
        while True:
            try:
                return self._bind_both(Address(host, port), certificate)
            except OSError as error:
                if not spare or error.errno not in (errno.EADDRINUSE, errno.EACCES):
                    raise cannot_listen(listen, error) from error
            port = spare.pop()

    def _bind_both(self, at: Address, certificate: Certificate) -> tuple[Transport, Datagrams]:
        transport = TlsTransport(at, certificate)
        try:
            return transport, UdpSocket(Address(at.host, transport.address.port))
        except OSError:
            transport.close()
            raise

    def bind_datagrams(self, listen: Address) -> Datagrams:
        try:
            return UdpSocket(Address(listen.host or _every_interface(), listen.port))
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

    def adapter_hosts(self) -> list[str]:
        try:
            ips = [ip.ip for adapter in ifaddr.get_adapters() for ip in adapter.ips]
        except OSError:  # A sandbox may forbid the question.
            return []
        return [ip if isinstance(ip, str) else ip[0] for ip in ips]


def _every_interface() -> str:
    return "::" if socket.has_dualstack_ipv6() else "0.0.0.0"


def cannot_listen(listen: Address, error: OSError) -> StartupError:
    cures = {
        errno.EADDRINUSE: "stop what is using it, or choose another port (0 picks a free one)",
        errno.EADDRNOTAVAIL: "listen on an address that this machine has",
        errno.EACCES: "choose a port above 1023"
        if 0 < listen.port < 1024
        else "choose another port, since the system reserves or forbids this one",
    }
    cure = cures.get(error.errno or 0, "check the address")
    return StartupError(f"cannot listen on {listen}: {socket_error_text(error)}; {cure}")


@dataclass(frozen=True)
class Environment:
    network: Network = field(default_factory=HostNetwork)
    wall_clock: WallClock = time.time
    random: Random = field(default_factory=SystemRandom)
    is_onlooker: bool = False
    """Whether the node only looks into topics, so that no author may count on it as a reader."""

    async def resolve_listen(self, text: str) -> Address:
        listen = Address.parse(text, to_bind=True)
        if not listen.host:
            return listen
        for host in await self.network.resolve(listen.host, socket.AF_UNSPEC):
            return Address(host, listen.port)
        raise StartupError(
            f"cannot listen on {listen}: the name does not resolve; use an IP address"
        )
