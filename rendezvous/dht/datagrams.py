"""The seam between the DHT and a UDP socket."""

import contextlib
import socket
import sys
from collections.abc import Callable
from typing import Any, NoReturn, Protocol

import trio

from .._base.forks import keep_from_children
from ..peers import Address, reach

MAX_DATAGRAM_BYTES = 2048
_BURST = 64
_RECEIVE_BUFFER_BYTES = 1 << 20
_FAULT_PAUSE_SECONDS = 0.05
_MAPPED = "::ffff:"
"""A dual-stack socket writes this before an IPv4 address."""
_IP_PKTINFO = {"linux": 8, "darwin": 26}.get(sys.platform)
"""From each system's `netinet/in.h`. Python names it only from 3.12 on."""
_ANCILLARY_BYTES = 64

Receive = Callable[[bytes, Address], bytes | None]
"""Takes a datagram and its source, and returns the answer to it, if any."""
_Ancillary = list[tuple[int, int, bytes]]


class Datagrams(Protocol):
    address: Address
    """The host `::` stands for every address of both families."""

    def send(self, data: bytes, address: Address) -> None:
        """Send at once or drop, as UDP may. Never raises."""

    async def run(self, receive: Receive) -> NoReturn:
        """Hand over each datagram that arrives, and answer from the address that it came to."""

    def close(self) -> None: ...


def families(bound: Address) -> tuple[socket.AddressFamily, ...]:
    return (socket.AF_INET, socket.AF_INET6) if bound.host == "::" else (bound.family,)


class UdpSocket:
    def __init__(self, address: Address) -> None:
        self._is_dual = address.host == "::"
        self._socket = keep_from_children(socket.socket(address.family, socket.SOCK_DGRAM))
        try:
            self._socket.setblocking(False)
            if self._is_dual:
                self._socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            self._socket.bind(address)
        except OSError:
            self._socket.close()
            raise
        with contextlib.suppress(OSError):  # Some systems refuse a size over their limit.
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
        self.address = Address(*self._socket.getsockname()[:2])
        # On every interface, the system would pick the source of an answer by its routes, and the
        # asker would ignore one that came from another of our addresses.
        self._sees_destinations = not reach(self.address.host) and self._ask_for_destinations()

    def send(self, data: bytes, address: Address) -> None:
        if self._is_dual and address.family == socket.AF_INET:
            address = Address(_MAPPED + address.host, address.port)
        self._send(data, address, [])

    async def run(self, receive: Receive) -> NoReturn:
        while True:
            await trio.lowlevel.wait_readable(self._socket)
            if self._drain(receive) == _BURST:
                await trio.sleep(_FAULT_PAUSE_SECONDS)

    def close(self) -> None:
        self._socket.close()

    def _drain(self, receive: Receive) -> int:
        """Read what is waiting, up to a burst, and count the reads that failed."""
        faults = 0
        for _ in range(_BURST):
            try:
                data, source, ancillary = self._read()
            except BlockingIOError:
                break
            except OSError:  # Windows reports an earlier send's ICMP error here.
                faults += 1
            else:
                answer = receive(data, Address(source[0].removeprefix(_MAPPED), source[1]))
                if answer is not None:
                    self._send(answer, source, [_as_source(*item) for item in ancillary])
        return faults

    def _ask_for_destinations(self) -> bool:
        if sys.platform != "win32":  # Python has no `recvmsg` on Windows.
            with contextlib.suppress(OSError):
                if self._is_dual:
                    self._socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
                    return True
                if _IP_PKTINFO is not None:
                    self._socket.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
                    return True
        return False

    def _read(self) -> tuple[bytes, Any, _Ancillary]:
        if sys.platform != "win32" and self._sees_destinations:
            data, ancillary, _, source = self._socket.recvmsg(MAX_DATAGRAM_BYTES, _ANCILLARY_BYTES)
            return data, source, ancillary
        return *self._socket.recvfrom(MAX_DATAGRAM_BYTES), []

    def _send(self, data: bytes, address: Any, ancillary: _Ancillary) -> None:
        if sys.platform != "win32" and ancillary:
            with contextlib.suppress(OSError):  # If that source is refused, the system picks one.
                self._socket.sendmsg([data], ancillary, 0, address)
                return
        with contextlib.suppress(OSError):  # With no route or no room, it is lost like any other.
            self._socket.sendto(data, address)


def _as_source(level: int, kind: int, info: bytes) -> tuple[int, int, bytes]:
    """Turn the destination of a datagram into the source of its answer, on any interface."""
    no_interface = bytes(4)
    if level == socket.IPPROTO_IPV6:  # `in6_pktinfo` is an address and an interface.
        return level, kind, info[:16] + no_interface
    # `in_pktinfo` is an interface, the source to send from, and the destination that was read.
    return level, kind, no_interface + info[8:12] + bytes(4)
