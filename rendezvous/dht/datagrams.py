"""The seam between the DHT and a UDP socket."""

import contextlib
import socket
from collections.abc import Callable
from typing import NoReturn, Protocol

import trio

from ..peers import Address

MAX_DATAGRAM_BYTES = 2048
_BURST = 64
_RECEIVE_BUFFER_BYTES = 1 << 20
_FAULT_PAUSE_SECONDS = 0.05


class Datagrams(Protocol):
    address: Address

    def send(self, data: bytes, address: Address) -> None:
        """Send at once or drop, as UDP may. Never raises."""

    async def run(self, receive: Callable[[bytes, Address], None]) -> NoReturn:
        """Hand over each datagram that arrives."""

    def close(self) -> None: ...


class UdpSocket:
    def __init__(self, address: Address) -> None:
        self._socket = socket.socket(address.family, socket.SOCK_DGRAM)
        try:
            self._socket.setblocking(False)
            self._socket.bind(address)
        except OSError:
            self._socket.close()
            raise
        with contextlib.suppress(OSError):  # Some systems refuse a size over their limit.
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
        self.address = Address(*self._socket.getsockname()[:2])

    def send(self, data: bytes, address: Address) -> None:
        try:
            self._socket.sendto(data, address)
        except OSError:
            return  # No route, or a full buffer: the query times out like any lost one.

    async def run(self, receive: Callable[[bytes, Address], None]) -> NoReturn:
        while True:
            await trio.lowlevel.wait_readable(self._socket)
            if self._drain(receive) == _BURST:
                await trio.sleep(_FAULT_PAUSE_SECONDS)

    def _drain(self, receive: Callable[[bytes, Address], None]) -> int:
        """Read what is waiting, up to a burst, and count the reads that failed."""
        faults = 0
        for _ in range(_BURST):
            try:
                data, source = self._socket.recvfrom(MAX_DATAGRAM_BYTES)
            except BlockingIOError:
                break
            except OSError:  # Windows reports an earlier send's ICMP error here.
                faults += 1
            else:
                receive(data, Address(source[0], source[1]))
        return faults

    def close(self) -> None:
        self._socket.close()
