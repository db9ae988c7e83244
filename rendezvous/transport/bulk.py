"""Long frames in fragments, so that other frames can pass between them.

A fragment is the type `FRAGMENT`, a byte that is 1 for a frame's last, and part of the frame.
"""

from collections import deque
from collections.abc import Callable

from ..errors import ProtocolError

FRAGMENT = b"\x04"


class BulkQueue:
    """Frames in order, and calls to make once the frames before them have left."""

    def __init__(self) -> None:
        self.size_bytes = 0
        self._items: deque[bytes | Callable[[], None]] = deque()
        self._offset = 0

    def __bool__(self) -> bool:
        return bool(self._items)

    def append(self, item: bytes | Callable[[], None]) -> None:
        self._items.append(item)
        if isinstance(item, bytes):
            self.size_bytes += len(item)

    def take(self, limit: int) -> bytes | None:
        """The next frame, or a fragment with up to `limit` bytes of it."""
        while self._items and not isinstance(call := self._items[0], bytes):
            self._items.popleft()
            call()
        if not self._items:
            return None
        frame, start = self._items[0], self._offset
        assert isinstance(frame, bytes)
        part = frame[start : start + limit]
        self.size_bytes -= len(part)
        if start + limit < len(frame):
            self._offset += limit
            return FRAGMENT + b"\0" + part
        self._items.popleft()
        self._offset = 0
        return FRAGMENT + b"\1" + part if start else frame


class Reassembly:
    def __init__(self) -> None:
        self._parts = bytearray()

    def add(self, fragment: bytes, limit: int) -> bytes | None:
        """The frame, if this fragment completes it."""
        self._parts += fragment[2:]
        if len(self._parts) > limit:
            raise ProtocolError(f"a frame over the limit of {limit} bytes")
        if fragment[1:2] != b"\1":
            return None
        frame, self._parts = bytes(self._parts), bytearray()
        return frame
