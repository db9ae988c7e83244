"""One TLS connection over TCP. A frame is a 32-bit big-endian length and that many bytes.

It drives `ssl.SSLObject` over a non-blocking socket. `trio.SSLStream` would do the same, but its
locks and checkpoints cost several turns of the event loop for every record.
"""

import hashlib
import os
import socket
import ssl
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import NoReturn

import trio

from ..errors import LinkError
from ..identity import spki_fingerprint
from ..peers import Address
from ..tasks import Bell
from .wire import SMALL_FRAME_BYTES

ALPN = "rendezvous/1"

_CHUNK_BYTES = 1 << 17
_RECORD_BYTES = 1 << 14

Failure = (OSError, trio.ClosedResourceError)


def link_error(error: BaseException) -> LinkError:
    if isinstance(error, ssl.SSLZeroReturnError):
        return LinkError("the connection closed")
    if isinstance(error, ssl.SSLError):
        return LinkError(f"TLS failed ({error.reason})")
    if isinstance(error, socket.gaierror):
        return LinkError("the host name does not resolve")
    if isinstance(error, OSError) and error.errno:
        return LinkError(os.strerror(error.errno).lower())
    return LinkError("the connection closed")


class TlsWire:
    def __init__(
        self,
        sock: socket.socket,
        remote: Address,
        context: ssl.SSLContext,
        own_binding: bytes | None = None,
    ) -> None:
        """A server passes the hash of its own certificate."""
        self.remote = remote
        self.binding = own_binding or b""
        self.max_frame_bytes = SMALL_FRAME_BYTES
        self.received_bytes = 0
        self.backlog_bytes = 0
        self.backlog_since = 0.0
        self._socket = sock
        sock.setblocking(False)
        with suppress(OSError):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            # Keeps the backlog with us, where we can see whether the peer is reading.
            if option := getattr(socket, "TCP_NOTSENT_LOWAT", None):
                sock.setsockopt(socket.IPPROTO_TCP, option, _CHUNK_BYTES)
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, own_binding is not None)
        self._unread = bytearray()
        self._unsent: deque[bytes] = deque()
        self._queued = Bell()
        self._progress = Bell()

    async def secure(self, spki: bytes | None = None) -> None:
        try:
            while not self._try_handshake():
                await self._transmit()
                await self._take_in()
            # A dialler's last flight leaves together with its first frame.
            self._decrypt()
        except Failure as error:
            raise link_error(error) from error
        if self._tls.selected_alpn_protocol() != ALPN:
            raise LinkError("it does not speak this protocol")
        if not self.binding:
            certificate = self._tls.getpeercert(binary_form=True) or b""
            try:
                is_pinned = spki is None or spki_fingerprint(certificate) == spki
            except ValueError:
                is_pinned = False
            if not is_pinned:
                raise LinkError("its TLS key is not the pinned one")
            self.binding = hashlib.sha256(certificate).digest()

    def send(self, frame: bytes) -> None:
        if not self.backlog_bytes:
            self.backlog_since = trio.current_time()
            self._queued.ring()
        self._unsent += (len(frame).to_bytes(4), frame)
        self.backlog_bytes += 4 + len(frame)

    async def receive(self) -> bytes:
        try:
            await self._flush()
            while (frame := self._next_frame()) is None:
                await self._take_in()
                self._decrypt()
        except Failure as error:
            raise link_error(error) from error
        return frame

    async def run(
        self, on_frame: Callable[[bytes], None], pace: Callable[[], Awaitable[None]]
    ) -> NoReturn:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._write_forever)
            failure = await self._read_until_failure(on_frame, pace)
            nursery.cancel_scope.cancel()
        raise failure

    async def wait_progress(self, deadline: float) -> None:
        await self._progress.wait(deadline)

    def close(self) -> None:
        # A link says its own goodbye, so TLS's close_notify would add nothing.
        if self._socket.fileno() != -1:
            trio.lowlevel.notify_closing(self._socket)
            self._socket.close()
        self._unsent.clear()
        self._progress.ring()

    def _try_handshake(self) -> bool:
        try:
            self._tls.do_handshake()
        except ssl.SSLWantReadError:
            return False
        return True

    async def _write_forever(self) -> None:
        # A failed write leaves the reader to finish what has arrived, and to fail in its turn.
        with suppress(*Failure):
            while True:
                await self._flush()
                await self._queued.wait()

    async def _read_until_failure(
        self, on_frame: Callable[[bytes], None], pace: Callable[[], Awaitable[None]]
    ) -> LinkError:
        try:
            while True:
                while (frame := self._next_frame()) is not None:
                    on_frame(frame)
                await pace()
                try:
                    await self._take_in()
                    self._decrypt()
                except Failure as error:
                    return link_error(error)
        except LinkError as error:
            return error

    async def _flush(self) -> None:
        while self._unsent:
            parts, size = [], 0
            while self._unsent and size < _CHUNK_BYTES:
                parts.append(part := self._unsent.popleft())
                size += len(part)
            self._tls.write(b"".join(parts))
            await self._transmit()
            self.backlog_bytes -= size
            self._progress.ring()

    async def _transmit(self) -> None:
        data = memoryview(self._outgoing.read())
        while data:
            try:
                data = data[self._socket.send(data) :]
            except BlockingIOError:
                await trio.lowlevel.wait_writable(self._socket)
            else:
                self.backlog_since = trio.current_time()

    async def _take_in(self) -> None:
        if self._socket.fileno() == -1:
            raise trio.ClosedResourceError
        await trio.lowlevel.wait_readable(self._socket)
        try:
            data = self._socket.recv(_CHUNK_BYTES)
        except BlockingIOError:
            return
        if not data:
            raise trio.ClosedResourceError
        self.received_bytes += len(data)
        self._incoming.write(data)

    def _decrypt(self) -> None:
        try:
            while self._incoming.pending:
                if not (data := self._tls.read(_RECORD_BYTES)):
                    raise trio.ClosedResourceError
                self._unread += data
        except ssl.SSLWantReadError:
            pass
        # Only the peer's key updates get here unsent. They leave with our next frame.
        if self._outgoing.pending > _RECORD_BYTES:
            raise LinkError("it keeps renewing its TLS keys")

    def _next_frame(self) -> bytes | None:
        unread = self._unread
        if len(unread) < 4:
            return None
        end = 4 + int.from_bytes(unread[:4])
        if end - 4 > self.max_frame_bytes:
            raise LinkError(f"it sent a frame over the limit of {self.max_frame_bytes} bytes")
        if len(unread) < end:
            return None
        frame = bytes(unread[4:end])
        del unread[:end]
        return frame
