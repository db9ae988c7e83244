"""One TLS connection over TCP.

It drives `ssl.SSLObject` over a non-blocking socket. `trio.SSLStream` would do the same, but its
locks and checkpoints cost several turns of the event loop for every record.
"""

import hashlib
import socket
import ssl
from contextlib import suppress

import trio

from .._base.forks import keep_from_children
from .._base.text import socket_error_text
from ..errors import LinkError
from ..identity.certificate import TlsKey
from ..peers import Address
from .framing import CHUNK_BYTES, StreamWire
from .wire import WirePath

ALPN = "rendezvous/1"

_RECORD_BYTES = 1 << 14
_SHORT_RECORD_BYTES = 2874
"""Two packets. Nothing of a record can be read before its end, which on a slow line is late."""
_LONE_SECONDS = 0.001
_LONE_BYTES = 2048
"""A longer frame has a ping close behind it, which should not take a packet of its own."""

Failure = (OSError, trio.ClosedResourceError)


def link_error(error: BaseException) -> LinkError:
    if isinstance(error, ssl.SSLZeroReturnError):
        return LinkError("the connection closed")
    if isinstance(error, ssl.SSLError):
        return LinkError(f"TLS failed ({error.reason})")
    if isinstance(error, socket.gaierror):
        return LinkError("the host name does not resolve")
    if isinstance(error, OSError) and error.errno:
        return LinkError(socket_error_text(error))
    return LinkError("the connection closed")


class TlsWire(StreamWire):
    def __init__(
        self,
        sock: socket.socket,
        remote: Address,
        context: ssl.SSLContext,
        own_binding: bytes | None = None,
    ) -> None:
        """A server passes the hash of its own certificate."""
        super().__init__()
        self.remote = remote
        self.binding = own_binding or b""
        self._socket = keep_from_children(sock)
        self.tls_key: TlsKey | None = None
        sock.setblocking(False)
        with suppress(OSError):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            # Keeps the backlog with us, where we can see whether the peer is reading.
            if option := getattr(socket, "TCP_NOTSENT_LOWAT", None):
                sock.setsockopt(socket.IPPROTO_TCP, option, CHUNK_BYTES)
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, own_binding is not None)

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
                self.tls_key = TlsKey.of(certificate)
            except ValueError:
                raise LinkError("its TLS certificate cannot be read") from None
            if spki not in (None, hashlib.sha256(self.tls_key.spki).digest()):
                raise LinkError("its TLS key is not the pinned one")
            self.binding = self.tls_key.certificate_hash

    def send(self, frame: bytes) -> None:
        """A small frame after a pause leaves at once. Those close behind it share a write."""
        now = trio.current_time()
        is_lone = not self.backlog_bytes and now > self.backlog_since + _LONE_SECONDS
        if not (is_lone and self._is_idle and len(frame) <= _LONE_BYTES):
            super().send(frame)
            return
        self.backlog_since, plain, sealed = now, len(frame).to_bytes(4) + frame, b""
        with suppress(OSError):
            plain = plain[self._tls.write(plain) :]
            sealed = self._outgoing.read()
            sealed = sealed[self._socket.send(sealed) :]
        if plain or sealed:  # The writing task takes over, and meets the error if there was one.
            self.backlog_bytes = len(plain) + self._outgoing.write(sealed)
            self._unsent.append(plain)
            self._queued.ring()

    def close(self) -> None:
        # A link says its own goodbye, so TLS's close_notify would add nothing.
        if self._socket.fileno() != -1:
            trio.lowlevel.notify_closing(self._socket)
            self._socket.close()
        self._discard()

    def path(self) -> WirePath:
        return WirePath("tls", "direct", str(self.remote))

    def _try_handshake(self) -> bool:
        try:
            self._tls.do_handshake()
        except ssl.SSLWantReadError:
            return False
        return True

    async def _write(self, data: bytes) -> None:
        try:
            step = _SHORT_RECORD_BYTES if len(data) < _RECORD_BYTES else len(data)
            while data:  # ssl does not promise to take it all.
                data = data[self._tls.write(data[:step]) :]
            await self._transmit()
        except Failure as error:
            raise link_error(error) from error

    async def _read(self) -> None:
        try:
            await self._take_in()
            self._decrypt()
        except Failure as error:
            raise link_error(error) from error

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
            data = self._socket.recv(CHUNK_BYTES)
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
                self.add(data)
        except ssl.SSLWantReadError:
            pass
        # Only the peer's key updates get here unsent. They leave with our next frame.
        if self._outgoing.pending > _RECORD_BYTES:
            raise LinkError("it keeps renewing its TLS keys")
