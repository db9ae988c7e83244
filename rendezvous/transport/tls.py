"""TLS 1.3 over TCP: the listener, the dialler and their contexts."""

import hashlib
import secrets
import socket
import ssl
import tempfile
from pathlib import Path

import trio

from .._base.forks import keep_from_children
from ..errors import LinkError
from ..identity import Certificate
from ..peers import Address, Reach, is_ip, reach
from .tls_wire import ALPN, TlsWire, link_error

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
    return load_into(context, certificate)


def load_into(context: ssl.SSLContext, certificate: Certificate) -> ssl.SSLContext:
    # `ssl` loads keys from files only, so the key passes through one under a one-time password.
    password = secrets.token_hex().encode()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "tls.pem")
        path.write_bytes(certificate.key_pem(password) + certificate.certificate_pem())
        context.load_cert_chain(path, password=password)
    return context


class TlsTransport:
    def __init__(self, listen: Address, certificate: Certificate) -> None:
        """Listen on an IP address; `::` takes IPv4 too. OSError if it cannot be bound."""
        self._server_context = server_context(certificate)
        self._client_context = client_context()
        self._binding = hashlib.sha256(certificate.der).digest()
        self._listener = socket.create_server(
            listen, family=listen.family, backlog=_BACKLOG, dualstack_ipv6=listen.host == "::"
        )
        keep_from_children(self._listener)
        self._listener.setblocking(False)
        self.address = Address(*self._listener.getsockname()[:2])
        self._source = None if reach(listen.host) is Reach.NOWHERE else Address(listen.host, 0)

    async def connect(self, address: Address) -> TlsWire:
        try:
            if not is_ip(address.host):
                family = self._source.family if self._source else socket.AF_UNSPEC
                found = await trio.socket.getaddrinfo(*address, family, socket.SOCK_STREAM)
                first = min(found, key=lambda entry: entry[0] != socket.AF_INET)
                address = Address(str(first[4][0]), address.port)
            if self._source and self._source.family != address.family:
                raise LinkError(f"it cannot be reached from {self._source.host}")
            with trio.socket.socket(address.family, socket.SOCK_STREAM) as sock:
                keep_from_children(sock)
                if self._source:
                    await sock.bind(self._source)
                await sock.connect(address)
                return TlsWire(socket.socket(fileno=sock.detach()), address, self._client_context)
        except OSError as error:
            raise link_error(error) from error
        except UnicodeError:
            raise LinkError("that is not a host name") from None

    async def accept(self) -> TlsWire:
        while True:
            await trio.lowlevel.wait_readable(self._listener)
            try:
                sock, source = self._listener.accept()
            except (BlockingIOError, ConnectionError):
                continue
            except OSError:  # Out of descriptors, most likely.
                await trio.sleep(_ACCEPT_PAUSE_SECONDS)
                continue
            remote = Address(source[0].removeprefix("::ffff:"), source[1])
            return TlsWire(sock, remote, self._server_context, self._binding)

    def close(self) -> None:
        if self._listener.fileno() != -1:
            trio.lowlevel.notify_closing(self._listener)
            self._listener.close()
