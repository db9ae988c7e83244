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
_PART_BYTES = 1024
"""Shorter parts are joined as they come, so that a peer cannot make us keep a million."""


class FrameReader:
    def __init__(self, max_frame_bytes: int) -> None:
        self.max_frame_bytes = max_frame_bytes
        self._unread = bytearray()
        self._parts: list[bytes] = []
        """Of a long frame. Joining them once is far cheaper than growing a buffer."""
        self._lacking = 0

    def add(self, data: bytes) -> None:
        if self._lacking:
            part, data = data[: self._lacking], data[self._lacking :]
            self._lacking -= len(part)
            if len(self._parts[-1]) < _PART_BYTES:
                part = self._parts.pop() + part
            self._parts.append(part)
        self._unread += data

    def next_frame(self) -> bytes | None:
        unread = self._unread
        if self._parts and not self._lacking:
            frame, self._parts = b"".join(self._parts), []
            return frame
        if len(unread) < 4:
            return None
        end = 4 + int.from_bytes(unread[:4])
        if end - 4 > self.max_frame_bytes:
            raise LinkError(f"it sent a frame over the limit of {self.max_frame_bytes} bytes")
        frame = bytes(memoryview(unread)[4:end])
        del unread[:end]
        if lacking := end - 4 - len(frame):
            self._parts, self._lacking = [frame], lacking
            return None
        return frame


class FrameWriter(abc.ABC):
    def __init__(self) -> None:
        self.backlog_bytes = 0
        self.backlog_since = 0.0
        self._unsent: deque[bytes | memoryview] = deque()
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
                part = self._unsent.popleft()
                if len(part) > CHUNK_BYTES:  # A chunk stays in the cache while it is encrypted.
                    view, cut = memoryview(part), CHUNK_BYTES - size
                    self._unsent.appendleft(view[cut:])
                    part = view[:cut]
                parts.append(part)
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
        """Wait for more bytes, and `add` them."""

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
