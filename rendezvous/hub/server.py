"""Serves the app on Hypercorn's trio worker.

We accept the connections ourselves, because Hypercorn neither limits their number nor gives up on
a client that has stopped reading. That uses classes which it does not document, so its version is
bounded.
"""

import logging
import socket
import sys
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

import hypercorn
import trio
from hypercorn.trio.tcp_server import TCPServer
from hypercorn.trio.worker_context import WorkerContext
from hypercorn.utils import wrap_app

from .._base.forks import keep_from_children
from .._base.tasks import open_background
from ..environment import cannot_listen
from ..identity.peer_list import can_sign_lists
from ..node import Node, node_parts
from ..peers import Address, Reach, reach
from ..startup import own_certificate
from ..topic import Topic
from ._app import make_app
from ._served_topic import ServedTopic
from ._tls import HubTls
from .settings import HubConfig
from .state import Hub

_STALLED_SECONDS = 30.0
_PIECE_BYTES = 1 << 16
_SPARE_CONNECTIONS = 32
_NODE_DESCRIPTORS = 1024
_TOO_MANY = (
    b"HTTP/1.1 429 Too Many Requests\r\nRetry-After: 1\r\nContent-Type: application/json\r\n"
    b'Content-Length: 33\r\nConnection: close\r\n\r\n{"error": "too many connections"}'
)

_log = logging.getLogger(__name__)


class _Connection(trio.abc.Stream):
    """A socket stream whose writes give up, which Hypercorn shields from every cancellation."""

    def __init__(self, sock: socket.socket) -> None:
        self.socket = trio.socket.from_stdlib_socket(keep_from_children(sock))
        self._plain = sock
        self._stream = trio.SocketStream(self.socket)

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        # Nearly every write fits at once, and then needs neither a timer nor a turn of the loop.
        with suppress(OSError):
            if (sent := self._plain.send(data)) == len(data):
                return
            data = memoryview(data)[sent:]
        for at in range(0, len(data), _PIECE_BYTES):
            with trio.move_on_after(_STALLED_SECONDS):
                await self._stream.send_all(data[at : at + _PIECE_BYTES])
                continue
            self.socket.close()
            raise trio.BrokenResourceError("the client stopped reading")

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        return await self._stream.receive_some(max_bytes)

    async def wait_send_all_might_not_block(self) -> None:
        await self._stream.wait_send_all_might_not_block()

    async def aclose(self) -> None:
        await self._stream.aclose()


class _Acceptor:
    def __init__(self, hub: Hub, tls: HubTls | None) -> None:
        self.sockets: set[trio.socket.SocketType] = set()
        self._hub = hub
        self._tls = tls
        self._app = wrap_app(make_app(hub), 0, "asgi")  # type: ignore[arg-type]
        self._worker = WorkerContext(None)
        self._config = hypercorn.Config.from_mapping(
            errorlog=_log,
            include_server_header=False,
            ssl_handshake_timeout=10,
            keep_alive_timeout=15,
        )

    async def run(self, listener: socket.socket, nursery: trio.Nursery) -> None:
        listener.setblocking(False)
        while True:
            await trio.lowlevel.wait_readable(listener)
            try:
                stream = _Connection(listener.accept()[0])
            except OSError:  # Out of descriptors, most likely.
                await trio.sleep(0.1)
                continue
            excess = len(self.sockets) - self._hub.config.max_connections
            if excess >= _SPARE_CONNECTIONS:
                stream.socket.close()
            else:
                self.sockets.add(stream.socket)
                nursery.start_soon(self._serve, stream, excess >= 0)

    async def _serve(self, connection: _Connection, is_too_many: bool) -> None:
        stream: Any = connection
        try:
            if self._tls is not None:
                context = self._tls.context_at(connection.socket.getsockname()[0])
                stream = trio.SSLStream(stream, context, server_side=True, https_compatible=True)
            if is_too_many:
                with trio.move_on_after(2), suppress(trio.BrokenResourceError):
                    await stream.receive_some()
                    await stream.send_all(_TOO_MANY)
            else:
                await TCPServer(self._app, self._config, self._worker, {}, stream).run()
        except Exception:  # Whatever a client provokes in the HTTP stack, the node goes on.
            _log.debug("a connection failed", exc_info=True)
        finally:
            self.sockets.discard(connection.socket)
            connection.socket.close()


def _allow_descriptors(count: int) -> None:
    """The usual soft limit of 1,024 would let the hub's clients use up those of the node."""
    if sys.platform == "win32":
        return
    with suppress(OSError, ValueError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < count:
            resource.setrlimit(resource.RLIMIT_NOFILE, (hard if 0 <= hard < count else count, hard))


@asynccontextmanager
async def open_hub(
    node: Node, topics: Mapping[str, Topic], config: HubConfig
) -> AsyncIterator[tuple[Hub, str]]:
    """The hub, and its URL."""
    parts = node_parts(node)
    listen = await parts.environment.resolve_listen(config.listen or "")
    listen = Address(listen.host or "0.0.0.0", listen.port)
    certificate, tls = own_certificate(config) or parts.identity.certificate, None
    if config.tls or config.tls_certificate or reach(listen.host) is not Reach.MACHINE:
        as_given = Address.parse(config.listen or "", to_bind=True)
        tls = HubTls(certificate, config, [each.host for each in (as_given, *node.addrs)])
        if parts.config.data_dir is not None:
            tls.save_authority(Path(parts.config.data_dir))
    # A client that trusts us through an authority takes a list only under that same key.
    signer = certificate if can_sign_lists(certificate) else parts.identity.certificate
    hub = Hub(parts, {name: ServedTopic(topic) for name, topic in topics.items()}, config, signer)
    acceptor = _Acceptor(hub, tls)
    _allow_descriptors(config.max_connections + _NODE_DESCRIPTORS)
    try:
        bound = socket.create_server(listen, family=listen.family, backlog=1024)
    except OSError as error:
        raise cannot_listen(listen, error) from error
    with keep_from_children(bound) as sock:
        async with open_background() as nursery:
            nursery.start_soon(acceptor.run, sock, nursery)
            for served in hub.topics.values():
                nursery.start_soon(served.run)
            host = listen.host if reach(listen.host) else node.addrs[0].host
            if tls is not None and config.hosts:
                host = config.hosts[0]
            url = f"{'https' if tls else 'http'}://{Address(host, sock.getsockname()[1])}"
            hub.curl_line = tls.curl_line(url) if tls else None
            try:
                yield hub, url
            finally:
                for client in acceptor.sockets:
                    client.close()
