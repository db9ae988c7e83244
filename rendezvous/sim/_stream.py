"""TCP and TLS in memory: ordered frames, with the round trips of the real thing and no cipher.

A wire is the process's half of a connection, and its two flows are the kernel's. A frame is filed
under the offset at which it ends, and is handed over when the far end has read up to there. What
the send buffer cannot take is the backlog. A frozen process neither reads nor refills that buffer.
"""

import hashlib
import socket
from collections import deque
from collections.abc import Awaitable, Callable
from typing import NoReturn

import trio

from .._base.tasks import Bell
from ..errors import LinkError
from ..identity import Certificate
from ..identity.certificate import TlsKey
from ..peers import Address
from ..transport.framing import CHUNK_BYTES
from ..transport.wire import SMALL_FRAME_BYTES, WirePath
from ._flow import HEADER_BYTES, SEND_BUFFER_BYTES, Flow
from ._network import End, Network
from ._scheduler import Standby

_FIRST_SYN_WAIT_SECONDS = 1.0
_LENGTH_BYTES = 4
_RECORD_BYTES = 1 << 14
_RECORD_OVERHEAD_BYTES = 22
"""TLS 1.3 adds a header, a content type and a tag to each record."""
_CLOSED = "the connection closed"


class SimWire:
    """One end of a connection. `join` makes it ready."""

    _out: Flow
    _in: Flow
    _unread: deque[tuple[int, bytes | None]]

    def __init__(self, network: Network, place: End, remote: Address, keys: bytes = b"") -> None:
        self.remote = remote
        self.binding = b""
        self.tls_key: TlsKey | None = None
        self.max_frame_bytes = SMALL_FRAME_BYTES
        self.received_bytes = 0
        self.backlog_bytes = 0
        self.backlog_since = 0.0
        self._network = network
        self._place = place
        self._process = place.process
        self._keys = keys
        """A server's binding and SPKI."""
        self._frames: deque[tuple[int, bytes | None]] = deque()
        """What the far end has yet to read: the buffers and the backlog. None is the end."""
        self._last_send = -1.0
        self._handlers: tuple[Callable[[bytes], None], Callable[[], Awaitable[None]]] | None = None
        self._failure: str | None = None
        self._closed = False
        self._standby = Standby()
        self._progress = Bell()

    def join(self, other: "SimWire") -> None:
        for writer, reader in ((self, other), (other, self)):
            flow = Flow(
                self._network, writer._place, reader._place, writer._refill, writer._time_out
            )
            flow.on_arrival = reader._on_arrival
            writer._out, reader._in, reader._unread = flow, flow, writer._frames

    async def secure(self, spki: bytes | None = None) -> None:
        if self._keys:
            await self.receive()
            self.send(keys := self._keys)
        else:
            self.send(b"")
            keys = await self.receive()
            if spki not in (None, keys[32:]):
                raise LinkError("its TLS key is not the pinned one")
        self.binding = keys[:32]

    def send(self, frame: bytes) -> None:
        if self._closed:
            return
        out, now, size = self._out, self._network.clock.now, _LENGTH_BYTES + len(frame)
        # Frames that are sent in one moment share their TLS records and their packets.
        is_lone, self._last_send = now != self._last_send, now
        size += size * _RECORD_OVERHEAD_BYTES // _RECORD_BYTES
        if is_lone:
            size += _RECORD_OVERHEAD_BYTES
        self._frames.append((out.accepted + self.backlog_bytes + size, frame))
        if self.backlog_bytes:
            self.backlog_bytes += size
            return
        self.backlog_since = now
        if out.accepted - out.sent + size <= SEND_BUFFER_BYTES and not self._process.is_paused:
            out.write(size, is_lone=is_lone)
        else:
            self.backlog_bytes = size
            self._refill()

    async def receive(self) -> bytes:
        while (frame := self._next_frame()) is None:
            if self._in.arrived > self._in.read:
                self.received_bytes += self._in.take(CHUNK_BYTES)
            else:
                await self._standby.wait()
        return frame

    async def run(
        self, on_frame: Callable[[bytes], None], pace: Callable[[], Awaitable[None]]
    ) -> NoReturn:
        self._handlers = on_frame, pace
        try:
            while True:
                await self._read(on_frame, pace)
                await self._standby.wait()
        finally:
            self._handlers = None

    async def wait_progress(self, deadline: float) -> None:
        await self._progress.wait(deadline)

    def path(self) -> WirePath:
        return WirePath("tls", "direct", str(self.remote))

    def close(self) -> None:
        """The backlog is lost, and the kernel goes on sending what it has taken."""
        if not self._closed:
            self._fail(_CLOSED)
            self._end_stream()
            if self._in.arrived > self._in.read:
                self._reset()

    async def _read(
        self, on_frame: Callable[[bytes], None], pace: Callable[[], Awaitable[None]]
    ) -> None:
        """Hand over all that has arrived."""
        flow = self._in
        while True:
            self.received_bytes += flow.take(CHUNK_BYTES)
            while (frame := self._next_frame()) is not None:
                if len(frame) > self.max_frame_bytes:
                    raise LinkError("it sent a frame over the limit")
                on_frame(frame)
            await pace()
            if flow.arrived == flow.read and self._failure is None:
                return

    def _next_frame(self) -> bytes | None:
        if self._failure is not None:
            raise LinkError(self._failure)
        if not self._unread or self._unread[0][0] > self._in.read:
            return None
        if (frame := self._unread.popleft()[1]) is None:
            self._failure = _CLOSED
            raise LinkError(_CLOSED)
        return frame

    def _on_arrival(self) -> None:
        if self._closed:
            self._reset()
        elif self._handlers is None or self._process.is_paused:
            self._standby.wake()
        elif self._standby.task is not None:
            self._standby.start(self._read(*self._handlers))

    def _refill(self) -> None:
        """Move as much of the backlog into the send buffer as that takes."""
        out = self._out
        out.is_wanted = False
        if self._closed:
            return
        if self._process.is_paused:
            self._process.on_resume(self._refill)
            return
        while size := min(self.backlog_bytes, out.room):
            self.backlog_bytes -= size
            self.backlog_since = self._network.clock.now
            self._progress.ring()
            out.write(size)
        out.is_wanted = self.backlog_bytes > 0

    def _end_stream(self) -> None:
        """The end takes one byte of the stream, as TCP's FIN does."""
        while self._frames and self._frames[-1][0] > self._out.accepted:
            self._frames.pop()
        self._frames.append((self._out.accepted + 1, None))
        self._out.write(1)

    def _reset(self) -> None:
        """Data for a closed socket makes its kernel give up whatever it has not yet sent."""
        if self._out.accepted > self._out.sent + 1:
            self._out.accepted = self._out.sent
            self._end_stream()

    def _time_out(self) -> None:
        self._fail("connection timed out")

    def _fail(self, reason: str) -> None:
        self._closed, self._failure = True, self._failure or reason
        self._standby.wake()
        self._progress.ring()


class SimTransport:
    def __init__(
        self,
        network: Network,
        place: Callable[[], End],
        source: Callable[[socket.AddressFamily], Address | None],
        address: Address,
        certificate: Certificate,
        on_close: Callable[[], None],
    ) -> None:
        self.address = address
        self._on_close = on_close
        self._network = network
        self._place = place
        self._source = source
        self._keys = hashlib.sha256(certificate.der).digest() + certificate.spki
        self._arrivals: deque[SimWire] = deque()
        self._arrived = Bell()

    async def connect(self, address: Address) -> SimWire:
        if (source := self._source(address.family)) is None:
            raise LinkError("network is unreachable")
        network, wait = self._network, _FIRST_SYN_WAIT_SECONDS
        while True:
            here, there = self._place(), network.hosts.get(address.host)
            is_open = there and network.passes(here, there) and network.passes(there, here)
            if there and is_open and not (network.is_lost() or network.is_lost()):
                break
            await trio.sleep(wait)
            wait *= 2
        seconds = network.delay(here, there) + network.delay(there, here)
        for line in (here.uplink, there.downlink, there.uplink, here.downlink):
            seconds += line.carry(HEADER_BYTES, network.clock.now) - network.clock.now
        await trio.sleep(seconds)
        listener: SimTransport | None = network.listeners.get(address)
        if listener is None:
            raise LinkError("connection refused")
        near = SimWire(network, here, address)
        far = SimWire(network, there, self._source(address.family) or source, listener._keys)
        near.join(far)
        listener._arrivals.append(far)
        listener._arrived.ring()
        return near

    async def accept(self) -> SimWire:
        while not self._arrivals:
            await self._arrived.wait()
        return self._arrivals.popleft()

    def close(self) -> None:
        self._on_close()
