"""Frames over any byte stream: a 32-bit big-endian length, and that many bytes."""

import abc
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import NoReturn

import trio

from .._base.tasks import Bell
from ..errors import LinkError
from .wire import SMALL_FRAME_BYTES

CHUNK_BYTES = 1 << 17


class FrameReader:
    def __init__(self, max_frame_bytes: int) -> None:
        self.max_frame_bytes = max_frame_bytes
        self.unread = bytearray()

    def next_frame(self) -> bytes | None:
        unread = self.unread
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


class FrameWriter(abc.ABC):
    def __init__(self) -> None:
        self.backlog_bytes = 0
        self.backlog_since = 0.0
        self._unsent: deque[bytes] = deque()
        self._is_idle = False
        """Whether a task that has written everything waits for more."""
        self._queued = Bell()
        self._progress = Bell()

    @abc.abstractmethod
    async def _write(self, data: bytes) -> None: ...

    def send(self, frame: bytes) -> None:
        if not self.backlog_bytes:
            self.backlog_since = trio.current_time()
            self._queued.ring()
        self._unsent += (len(frame).to_bytes(4), frame)
        self.backlog_bytes += 4 + len(frame)

    async def wait_progress(self, deadline: float) -> None:
        await self._progress.wait(deadline)

    async def _flush(self) -> None:
        while self._unsent:
            parts, size = [], 0
            while self._unsent and size < CHUNK_BYTES:
                parts.append(part := self._unsent.popleft())
                size += len(part)
            await self._write(b"".join(parts))
            self.backlog_bytes -= size
            self.backlog_since = trio.current_time()
            self._progress.ring()
        self.backlog_bytes = 0

    def _discard(self) -> None:
        self._unsent.clear()
        self._progress.ring()


class StreamWire(FrameReader, FrameWriter):
    """The part of a `Wire` that does not depend on what carries its bytes."""

    def __init__(self) -> None:
        FrameReader.__init__(self, SMALL_FRAME_BYTES)
        FrameWriter.__init__(self)
        self.received_bytes = 0

    @abc.abstractmethod
    async def _read(self) -> None:
        """Wait for more bytes, and add them to `unread`."""

    async def receive(self) -> bytes:
        await self._flush()
        while (frame := self.next_frame()) is None:
            await self._read()
        return frame

    async def run(
        self, on_frame: Callable[[bytes], None], pace: Callable[[], Awaitable[None]]
    ) -> NoReturn:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._write_forever)
            try:
                while True:
                    while (frame := self.next_frame()) is not None:
                        on_frame(frame)
                    await pace()
                    await self._read()
            except LinkError as error:
                failure = error
                nursery.cancel_scope.cancel()
        raise failure

    async def _write_forever(self) -> None:
        # A failed write leaves the reader to finish what has arrived, and to fail in its turn.
        with suppress(LinkError):
            while True:
                await self._flush()
                self._is_idle = True
                await self._queued.wait()
                self._is_idle = False
