"""A stream to one member as asyncio's reader and writer."""

import asyncio
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

import trio

from ..errors import ClosedError
from ..transport.stream import Stream, break_off
from .thread import Pending, TrioThread

_BUFFER_BYTES = 1 << 18
"""`drain` waits above this, and the reader stops at twice as much. It is one piece of a stream."""


def open_pair(
    thread: TrioThread, stream: Stream
) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    loop, reader = asyncio.get_running_loop(), asyncio.StreamReader(_BUFFER_BYTES)
    transport = _Transport(thread, stream, protocol := asyncio.StreamReaderProtocol(reader))
    protocol.connection_made(transport)
    transport.resume_reading()
    # The writer holds the reader, so the reader goes when the program has dropped both.
    transport.finalizer = weakref.finalize(reader, transport.abandon)
    return reader, _Writer(transport, protocol, reader, loop)


class _Writer(asyncio.StreamWriter):
    async def drain(self) -> None:
        """A failed write is raised here alone, so the reader still gets what has arrived."""
        await super().drain()
        transport = self.transport
        assert isinstance(transport, _Transport)
        if transport.send_error is not None:
            raise ConnectionResetError(str(transport.send_error))

    def __del__(self, *_: object) -> None:
        """The base class would close it cleanly, and so pass off a part as the whole."""


class _Transport(asyncio.Transport):
    """At most one read and one write are under way in the trio thread."""

    def __init__(self, thread: TrioThread, stream: Stream, protocol: asyncio.Protocol) -> None:
        super().__init__({"peer": stream.peer})
        self._thread = thread
        self._stream = stream
        self._protocol = protocol
        self._loop = asyncio.get_running_loop()
        self._unsent = bytearray()
        self._sending: Pending[None] | None = None
        self._is_receiving = self._is_paused = self._has_read_all = False
        self._is_full = self._must_end = self._has_ended = False
        self._is_closing = self._is_lost = False
        self._sending_bytes = 0
        self.send_error: Exception | None = None
        self.finalizer: weakref.finalize[[], asyncio.StreamReader] | None = None

    def is_closing(self) -> bool:
        return self._is_closing

    def is_reading(self) -> bool:
        return not (self._is_paused or self._is_closing)

    def can_write_eof(self) -> bool:
        return True

    def get_write_buffer_size(self) -> int:
        return len(self._unsent) + self._sending_bytes

    def pause_reading(self) -> None:
        self._is_paused = True

    def resume_reading(self) -> None:
        self._is_paused = False
        if not (self._is_receiving or self._has_read_all or self._is_closing):
            self._is_receiving = True
            self._start(self._stream.receive_some, (), self._on_received)

    def write(self, data: bytes | bytearray | memoryview) -> None:
        self._thread.check_process()
        if self._must_end:
            raise RuntimeError("cannot write after write_eof()")
        if not (self._is_closing or self.send_error):
            self._unsent += data
            self._send_next()

    def write_eof(self) -> None:
        self._must_end = True
        self._send_next()

    def close(self) -> None:
        self._is_closing = True
        if self.send_error is not None:
            self._lose(self.send_error)
        self._send_next()

    def abort(self) -> None:
        self._lose(None)

    def abandon(self) -> None:
        """For a stream that the program dropped. The collector can call this in any thread."""
        try:
            self._loop.call_soon_threadsafe(self._end_abandoned)
        except RuntimeError:  # The loop has closed.
            self._thread.soon(break_off, self._stream)

    def _end_abandoned(self) -> None:
        if self._must_end or self._is_closing:
            self.close()
        else:
            self.abort()

    def _send_next(self) -> None:
        if self._is_lost:
            return
        if not (self._sending or self.send_error):
            if self._unsent:
                data, self._unsent = self._unsent, bytearray()
                self._sending_bytes = len(data)
                self._sending = self._start(self._stream.send_all, (data,), self._on_sent)
            elif self._is_closing:
                self._sending = self._start(self._stream.aclose, (), self._on_closed)
            elif self._must_end and not self._has_ended:
                self._has_ended = True
                self._sending = self._start(self._stream.send_eof, (), self._on_sent)
        was_full, self._is_full = self._is_full, self.get_write_buffer_size() > _BUFFER_BYTES
        if self._is_full and not was_full:
            self._protocol.pause_writing()
        elif was_full and not self._is_full:
            self._protocol.resume_writing()

    def _on_sent(self, _: None, error: Exception | None) -> None:
        self._sending, self._sending_bytes, self.send_error = None, 0, error
        if error is not None:
            self._unsent.clear()
            if self._is_closing:
                self._lose(error)
        self._send_next()

    def _on_closed(self, _: None, error: Exception | None) -> None:
        self._lose(error)

    def _on_received(self, data: bytes | None, error: Exception | None) -> None:
        self._is_receiving = False
        if self._is_closing:
            return
        if data:
            self._protocol.data_received(data)
            if not self._is_paused:
                self.resume_reading()
            return
        self._has_read_all = True
        if error is None:
            self._protocol.eof_received()
        else:
            self._lose(error)

    def _lose(self, error: Exception | None) -> None:
        if not self._is_lost:
            self._is_lost = self._is_closing = True
            self._unsent.clear()
            if self.finalizer is not None:
                self.finalizer.detach()
            self._thread.soon(break_off, self._stream)
            self._loop.call_soon(self._protocol.connection_lost, error)

    def _start(
        self,
        function: Callable[..., Any],
        arguments: tuple[object, ...],
        then: Callable[[Any, Exception | None], None],
    ) -> Pending[Any]:
        def finish(future: Future[Any]) -> None:
            if (error := future.exception()) is None:
                then(future.result(), None)
            else:
                then(None, as_os_error(error))

        def finish_in_loop(future: Future[Any]) -> None:
            with suppress(RuntimeError):  # The loop has closed.
                self._loop.call_soon_threadsafe(finish, future)

        try:
            pending = self._thread.start(function, *arguments)
        except ClosedError as error:
            (future := Future[Any]()).set_exception(error)
            pending = Pending(future)
        pending.future.add_done_callback(finish_in_loop)
        return pending


def as_os_error(error: BaseException) -> Exception:
    """Outside trio, a broken stream is a `ConnectionError`."""
    if isinstance(error, trio.BrokenResourceError | trio.ClosedResourceError | ClosedError):
        return ConnectionResetError(str(error))
    return error if isinstance(error, Exception) else ConnectionResetError(repr(error))
