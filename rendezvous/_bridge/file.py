"""A stream to one member as a binary file."""

import functools
import io
import threading
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from types import TracebackType
from typing import Any, final

import trio

from ..errors import ClosedError
from ..transport.stream import Stream as TrioStream
from ..transport.stream import break_off
from .thread import TrioThread
from .waiting import block, deadline_after


@final
class Stream(io.BufferedIOBase):
    """A binary file of the bytes in both directions between this node and one member.

    It comes from `Topic.open_stream` or `Topic.streams`. Leaving its `with` by an exception breaks
    it off, so a clean end means that nothing is missing. Its reads and writes can raise these
    errors.

    Raises:
        ConnectionResetError: The far end broke the stream off, or the link ended.
        TimeoutError: `timeout` has passed. A read then loses nothing, but a write breaks the
            stream.
        ValueError: This end is closed, or has sent its end and tries to send more.

    Attributes:
        peer: The id of the member at the far end.
    """

    def __init__(self, thread: TrioThread, stream: TrioStream) -> None:
        self.peer = stream.peer
        self._thread = thread
        self._stream = stream
        self._unread = bytearray()
        self._has_read_all = False
        self._buffer_lock = threading.Lock()
        self._turns = {"read": trio.Lock(), "write": trio.Lock()}

    def readable(self) -> bool:
        """Return True, since every stream can be read."""
        return True

    def writable(self) -> bool:
        """Return True, since every stream can be written."""
        return True

    def read(self, size: int | None = -1, /, *, timeout: float | None = None) -> bytes:
        """Return `size` bytes, or fewer only at the end. With no size, read to the end."""
        return self._read(size, timeout, lambda: None)

    def read1(self, size: int = -1, /, *, timeout: float | None = None) -> bytes:
        """Return what has arrived, up to `size` bytes. The result is empty only at the end."""
        return self._read(size, timeout, lambda: len(self._unread) or None)

    def readline(self, size: int | None = -1, /, *, timeout: float | None = None) -> bytes:
        """Return the next line with its newline, but no more than `size` bytes of it."""
        return self._read(size, timeout, lambda: self._unread.find(b"\n") + 1 or None)

    def write(self, data: Any, /, *, timeout: float | None = None) -> int:
        """Send all of `data`. Nothing is kept back, so there is no need to flush."""
        copy = bytes(memoryview(data))
        self._call("write", deadline_after(timeout), lambda: self._stream.send_all(copy))
        return len(copy)

    def send_eof(self, *, timeout: float | None = None) -> None:
        """Tell the reader that no more will be sent. The other direction stays open."""
        self._call("write", deadline_after(timeout), self._stream.send_eof)

    def close(self, *, timeout: float | None = None) -> None:
        """End the stream, and wait until what we have written has arrived."""
        try:
            if not self.closed:
                with suppress(ClosedError):
                    block(self._thread.start(self._stream.aclose), deadline_after(timeout))
        finally:
            super().close()

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if error is not None:
            self._thread.soon(break_off, self._stream)
            super().close()
        self.close()

    def __del__(self) -> None:
        """The base class would close it cleanly, and so pass off a part as the whole."""

    def _read(
        self, size: int | None, timeout: float | None, enough: Callable[[], int | None]
    ) -> bytes:
        deadline, limit = deadline_after(timeout), None if size is None or size < 0 else size
        while True:
            self._check_open()
            with self._buffer_lock:
                end, unread = enough(), self._unread
                if limit is not None and len(unread) >= limit:
                    end = limit if end is None else min(end, limit)
                if end is not None or self._has_read_all:
                    data = bytes(unread[:end])
                    del unread[:end]
                    return data
                length = len(unread)
            self._call("read", deadline, functools.partial(self._fill, length))

    async def _fill(self, length: int) -> None:
        if len(self._unread) == length:  # Otherwise another thread has just done this.
            data = await self._stream.receive_some()
            with self._buffer_lock:
                self._unread += data
                self._has_read_all = not data

    def _call(self, side: str, deadline: float, function: Callable[[], Awaitable[None]]) -> None:
        async def in_turn() -> None:
            async with self._turns[side]:
                await function()

        self._check_open()
        with _as_os_errors():
            block(self._thread.start(in_turn, has_grace=True), deadline)

    def _check_open(self) -> None:
        self._thread.check_process()
        if self.closed:
            raise ValueError("this stream is closed")


@contextmanager
def _as_os_errors() -> Iterator[None]:
    try:
        yield
    except trio.ClosedResourceError as error:
        raise ValueError(str(error)) from None
    except (trio.BrokenResourceError, ClosedError) as error:
        raise ConnectionResetError(str(error)) from None
