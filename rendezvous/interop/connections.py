"""iroh-gossip's connections, for interop topics.

A connection carries every topic. Each side opens a one-way stream per topic, whose first frame is
the topic's id. Simultaneous dials leave two connections, and neither may be closed: a Rust peer
that loses the one it sends on drops us from every topic. It never closes an unused one either, so
we close all of a peer's together, once no topic needs it.
"""

from contextlib import suppress
from typing import Any, Protocol

import trio

from .._base.tasks import Bell
from ..errors import LinkError, ProtocolError
from ..peers import Peer
from ..transport.framing import CHUNK_BYTES, FrameReader, FrameWriter
from ..transport.iroh_bridge import link_errors
from ..transport.iroh_endpoint import Connection, IrohEndpoint, path_of
from ..transport.link import STALLED_SECONDS, is_congested
from ..transport.settings import LinkConfig
from ..transport.wire import WirePath

ALPN = b"/iroh-gossip/1"
MAX_FRAME_BYTES = 4095
"""A Rust peer reads one byte more, but stalls for good if it has to relay that."""

_MAX_CONNECTIONS = 4
_MAX_STREAMS = 256
_IDLE_SECONDS = 10.0


class StreamHandler(Protocol):
    def receive(self, peer: bytes, frame: bytes) -> None: ...

    def ended(self, peer: bytes, reason: str) -> None: ...

    def needs(self, peer: bytes) -> bool: ...

    async def pace(self, peer: bytes) -> None: ...


class TopicStream(FrameWriter):
    """What we send to one peer about one topic."""

    progress = 0

    def __init__(self, remote: "Remote", topic: bytes) -> None:
        super().__init__()
        self.peer = remote.peer
        self._remote = remote
        self._topic = topic
        self._stream: Any = None
        self._connection: Connection = None
        self._asked = self._confirmed = 0

    def send(self, frame: bytes) -> None:
        if len(frame) <= MAX_FRAME_BYTES and self._remote.is_open:
            self._remote.used_at = trio.current_time()
            super().send(frame)

    def path(self) -> WirePath:
        return path_of(self._remote.connections[-1])

    @property
    def congested(self) -> bool:
        return self._remote.is_open and is_congested(self)

    async def wait_room(self) -> None:
        while self.congested:
            await self.wait_progress(self.backlog_since + STALLED_SECONDS)

    async def confirm(self) -> bool:
        """The protocol has no reply, but QUIC says when a finished stream has all arrived."""
        self._asked = number = self._asked + 1
        self._queued.ring()
        while self._confirmed < number and self._remote.is_open:
            await self._progress.wait()
        return self._confirmed >= number

    async def run(self) -> None:
        try:
            while True:
                asked = self._asked
                await self._flush()
                if asked > self._confirmed:
                    await self._finish()
                    self._confirmed = asked
                    self._progress.ring()
                elif self._asked == asked:
                    await self._queued.wait()
        except LinkError as error:
            self._remote.close(str(error))
        finally:
            self._discard()

    async def _finish(self) -> None:
        if self._stream is not None:
            stream, self._stream = self._stream, None
            with link_errors():
                await stream.finish()
                await stream.stopped()

    async def _write(self, data: bytes) -> None:
        """On the newest connection: a peer that has restarted will never read an older one."""
        while True:
            connection = self._remote.connections[-1]
            try:
                with link_errors():
                    header = b""
                    if self._stream is None or self._connection is not connection:
                        self._stream, self._connection = await connection.open_uni(), connection
                        header = len(self._topic).to_bytes(4) + self._topic
                    await self._stream.write_all(header + data)
                return
            except LinkError:
                if connection is self._remote.connections[-1]:
                    raise


class Remote:
    """One peer's connections."""

    def __init__(self, peer: bytes) -> None:
        self.peer = peer
        self.connections: list[Connection] = []
        self.streams: dict[bytes, TopicStream] = {}
        self.used_at = trio.current_time()
        self.close_reason = ""
        self.scope = trio.CancelScope()
        self.jobs, self.queued_jobs = trio.open_memory_channel[Any](_MAX_STREAMS)

    @property
    def is_open(self) -> bool:
        return not self.close_reason

    def close(self, reason: str) -> None:
        self.close_reason = self.close_reason or reason
        self.scope.cancel()

    def stream(self, topic: bytes) -> TopicStream:
        if (stream := self.streams.get(topic)) is None:
            stream = self.streams[topic] = TopicStream(self, topic)
            self.start(stream.run)
        return stream

    def start(self, job: Any) -> None:
        try:
            self.jobs.send_nowait(job)
        except trio.WouldBlock:
            self.close("it opened too many connections")


class GossipConnections:
    def __init__(self, nursery: trio.Nursery, endpoint: IrohEndpoint, config: LinkConfig) -> None:
        self.topics: dict[bytes, StreamHandler] = {}
        self.remotes: dict[bytes, Remote] = {}
        self._nursery = nursery
        self._endpoint = endpoint
        self._config = config
        self._dialling: set[bytes] = set()
        self._dialled = Bell()
        nursery.start_soon(self._reap_forever)
        endpoint.listen(ALPN, self._add)

    async def connect(self, peer: Peer) -> Remote:
        while peer.id in self._dialling:
            await self._dialled.wait()
        if peer.id not in self.remotes:
            self._dialling.add(peer.id)
            try:
                with trio.move_on_after(self._config.handshake_timeout):
                    self._add(await self._endpoint.connect(peer, ALPN))
            finally:
                self._dialling.remove(peer.id)
                self._dialled.ring()
        if (remote := self.remotes.get(peer.id)) is None:
            raise LinkError("iroh: no answer")
        return remote

    async def aclose(self) -> None:
        """Let the last frames arrive. The caller bounds the wait."""
        async with trio.open_nursery() as nursery:
            for remote in self.remotes.values():
                for stream in remote.streams.values():
                    nursery.start_soon(stream.confirm)

    def _add(self, connection: Connection) -> None:
        peer = connection.remote_id().to_bytes()
        if (remote := self.remotes.get(peer)) is None:
            if len(self.remotes) >= self._config.max_links:
                connection.close(0, b"")
                return
            remote = self.remotes[peer] = Remote(peer)
            self._nursery.start_soon(self._run, remote)
        remote.connections.append(connection)
        if len(remote.connections) > _MAX_CONNECTIONS:
            remote.connections.pop(0).close(0, b"")
        remote.start(lambda: self._accept_streams(remote, connection))

    async def _run(self, remote: Remote) -> None:
        try:
            with remote.scope:
                async with trio.open_nursery() as nursery:
                    async for job in remote.queued_jobs:
                        nursery.start_soon(job)
        finally:
            del self.remotes[remote.peer]
            for connection in remote.connections:
                connection.close(0, b"")
        for topic in list(self.topics.values()):
            topic.ended(remote.peer, remote.close_reason)

    async def _accept_streams(self, remote: Remote, connection: Connection) -> None:
        async with trio.open_nursery() as nursery:
            try:
                while len(nursery.child_tasks) < _MAX_STREAMS:
                    with link_errors():
                        nursery.start_soon(self._read, remote, await connection.accept_uni())
                reason = "it opened too many streams"
                nursery.cancel_scope.cancel()
            except LinkError as error:
                reason = str(error)
        if connection is remote.connections[-1]:
            remote.close(reason)

    async def _read(self, remote: Remote, stream: Any) -> None:
        reader, topic = FrameReader(MAX_FRAME_BYTES + 1), None
        # A stream is always drained: one that is not would stall the Rust peer in every topic.
        with suppress(LinkError), link_errors():
            while data := await stream.read(CHUNK_BYTES):
                reader.add(data)
                try:
                    while (frame := reader.next_frame()) is not None:
                        if topic is None:
                            topic = frame
                        elif handler := self.topics.get(topic):
                            remote.used_at = trio.current_time()
                            handler.receive(remote.peer, frame)
                except (LinkError, ProtocolError) as error:
                    remote.close(f"it broke the protocol: {error}")
                if handler := self.topics.get(topic or b""):
                    await handler.pace(remote.peer)

    async def _reap_forever(self) -> None:
        while True:
            await trio.sleep(1)
            self._reap()

    def _reap(self) -> None:
        now, config = trio.current_time(), self._config
        for remote in self.remotes.values():
            if any(
                stream.backlog_bytes > config.max_backlog_bytes
                or (stream.backlog_bytes and now > stream.backlog_since + 3 * config.dead_after)
                for stream in remote.streams.values()
            ):
                remote.close("it stopped reading")
            elif now > remote.used_at + _IDLE_SECONDS and not any(
                topic.needs(remote.peer) for topic in self.topics.values()
            ):
                remote.close("the link was idle")
