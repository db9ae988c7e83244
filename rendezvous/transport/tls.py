"""TLS 1.3 over TCP. A frame is a 32-bit big-endian length and that many bytes."""

import hashlib
import os
import secrets
import socket
import ssl
import tempfile
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn

import trio

from ..errors import LinkError
from ..identity import Certificate, spki_fingerprint
from ..peers import Address, Reach, is_ip, reach
from ..tasks import Bell
from .wire import SMALL_FRAME_BYTES

ALPN = "rendezvous/1"

_WRITE_BYTES = 1 << 17
_READ_BYTES = 1 << 16
_BACKLOG = 1024
_ACCEPT_PAUSE_SECONDS = 0.1


def _context(protocol: ssl._SSLMethod) -> ssl.SSLContext:
    context = ssl.SSLContext(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.set_alpn_protocols([ALPN])
    return context


def client_context() -> ssl.SSLContext:
    # No authority vouches for a peer. `secure` checks the pin, and the handshake above it has
    # the peer's own key sign this very certificate.
    context = _context(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    return context


def server_context(certificate: Certificate) -> ssl.SSLContext:
    context = _context(ssl.PROTOCOL_TLS_SERVER)
    context.num_tickets = 0
    # `ssl` loads keys from files only, so the key passes through one under a one-time password.
    password = secrets.token_hex().encode()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "tls.pem")
        path.write_bytes(certificate.key_pem(password) + certificate.certificate_pem())
        context.load_cert_chain(path, password=password)
    return context


@contextmanager
def _as_link_error() -> Iterator[None]:
    try:
        yield
    except (OSError, trio.BrokenResourceError, trio.ClosedResourceError) as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        if isinstance(cause, ssl.SSLError):
            raise LinkError(f"TLS failed ({cause.reason})") from error
        if isinstance(cause, socket.gaierror):
            raise LinkError("the host name does not resolve") from error
        if isinstance(cause, OSError) and cause.errno:
            raise LinkError(os.strerror(cause.errno).lower()) from error
        raise LinkError("the connection closed") from error


class TlsWire:
    def __init__(
        self,
        sock: trio.socket.SocketType,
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
        self._stream = trio.SSLStream(
            trio.SocketStream(sock),
            context,
            server_side=own_binding is not None,
            https_compatible=True,  # A link says its own goodbye, so close_notify adds nothing.
        )
        self._unread = bytearray()
        self._unsent: deque[bytes] = deque()
        self._queued = Bell()
        self._progress = Bell()

    async def secure(self, spki: bytes | None = None) -> None:
        with _as_link_error():
            await self._stream.do_handshake()
        if self._stream.selected_alpn_protocol() != ALPN:
            raise LinkError("it does not speak this protocol")
        if not self.binding:
            certificate = self._stream.getpeercert(binary_form=True) or b""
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
        await self._flush()
        while (frame := self._next_frame()) is None:
            await self._fill()
        return frame

    async def run(
        self, on_frame: Callable[[bytes], None], pace: Callable[[], Awaitable[None]]
    ) -> NoReturn:
        failures: list[LinkError] = []

        async def until_failure(loop: Callable[[], Awaitable[None]]) -> None:
            try:
                await loop()
            except LinkError as error:
                failures.append(error)

        async def write() -> None:
            while True:
                await self._flush()
                await self._queued.wait()

        async def read() -> None:
            while True:
                while (frame := self._next_frame()) is not None:
                    on_frame(frame)
                await pace()
                await self._fill()

        async with trio.open_nursery() as nursery:
            # A failed write leaves the reader to finish what has arrived, and to fail in turn.
            nursery.start_soon(until_failure, write)
            await until_failure(read)
            nursery.cancel_scope.cancel()
        raise failures[0]

    async def wait_progress(self, deadline: float) -> None:
        await self._progress.wait(deadline)

    def close(self) -> None:
        self._socket.close()
        self._unsent.clear()
        self._progress.ring()

    async def _flush(self) -> None:
        while self._unsent:
            parts, size = [], 0
            while self._unsent and size < _WRITE_BYTES:
                parts.append(part := self._unsent.popleft())
                size += len(part)
            data = memoryview(b"".join(parts))
            for at in range(0, size, 2 * _WRITE_BYTES):
                piece = data[at : at + 2 * _WRITE_BYTES]
                with _as_link_error():
                    await self._stream.send_all(piece)
                self.backlog_bytes -= len(piece)
                self.backlog_since = trio.current_time()
                self._progress.ring()

    async def _fill(self) -> None:
        with _as_link_error():
            data = await self._stream.receive_some(_READ_BYTES)
        if not data:
            raise LinkError("the connection closed")
        self.received_bytes += len(data)
        self._unread += data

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


class TlsTransport:
    def __init__(self, listen: Address, certificate: Certificate) -> None:
        """Listen on an IP address; `::` takes IPv4 too. OSError if it cannot be bound."""
        self._server_context = server_context(certificate)
        self._client_context = client_context()
        self._binding = hashlib.sha256(certificate.der).digest()
        self._listener = trio.socket.from_stdlib_socket(
            socket.create_server(
                listen, family=listen.family, backlog=_BACKLOG, dualstack_ipv6=listen.host == "::"
            )
        )
        self.address = Address(*self._listener.getsockname()[:2])
        self._source = None if reach(listen.host) is Reach.NOWHERE else Address(listen.host, 0)

    async def connect(self, address: Address) -> TlsWire:
        with _as_link_error():
            if not is_ip(address.host):
                family = self._source.family if self._source else socket.AF_UNSPEC
                found = await trio.socket.getaddrinfo(*address, family, socket.SOCK_STREAM)
                first = min(found, key=lambda entry: entry[0] != socket.AF_INET)
                address = Address(str(first[4][0]), address.port)
            if self._source and self._source.family != address.family:
                raise LinkError(f"it cannot be reached from {self._source.host}")
            sock = trio.socket.socket(address.family, socket.SOCK_STREAM)
            try:
                if self._source:
                    await sock.bind(self._source)
                await sock.connect(address)
                return TlsWire(sock, address, self._client_context)
            except BaseException:
                sock.close()
                raise

    async def accept(self) -> TlsWire:
        while True:
            try:
                sock, source = await self._listener.accept()
            except OSError:  # Out of descriptors, or the caller hung up first.
                await trio.sleep(_ACCEPT_PAUSE_SECONDS)
                continue
            remote = Address(source[0].removeprefix("::ffff:"), source[1])
            return TlsWire(sock, remote, self._server_context, self._binding)

    def close(self) -> None:
        self._listener.close()
