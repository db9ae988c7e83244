"""A bounded log that any number of readers follow, each at its own pace."""

import bisect
import itertools
import operator
import threading
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from typing import Generic, Self, TypeVar

import trio

from .._base.tasks import Bell

_Item = TypeVar("_Item")

_READER_SECONDS = 0.25
_STALLED_SECONDS = 5.0
_READS_PER_YIELD = 128
_END = operator.itemgetter(0)


class Feed(Generic[_Item]):
    def __init__(self, max_items: int, max_bytes: int, lagged: Callable[[int], _Item]) -> None:
        """`lagged` gets the count that a reader has lost, and returns an item or raises."""
        self.max_items = max_items
        self.max_bytes = max_bytes
        self.lagged = lagged
        self.entries: deque[_Item] = deque(maxlen=max_items)
        self.groups: deque[tuple[int, int]] = deque()
        """For each `extend` that has items here: the position after it, and the size before it."""
        self.end = 0
        self.total_bytes = 0
        self.resume_at = 0
        """A new reader starts at the first item that no reader has taken."""
        self.has_had_reader = False
        self.closed = False
        self.grown = Bell()
        self.caught_up = Bell()
        self.lock = threading.Lock()
        """A reader in another thread holds this while it takes an item."""
        self.wakers: set[Callable[[], None]] = set()
        """Of such readers that are waiting. Each is called once."""
        self._readers: weakref.WeakSet[Reader[_Item]] = weakref.WeakSet()

    def reader(self) -> "Reader[_Item]":
        self.has_had_reader = True
        self._readers.add(reader := Reader(self))
        return reader

    def extend(self, items: Sequence[_Item], size: int = 0) -> None:
        if not items:
            return
        with self.lock:
            entries, groups = self.entries, self.groups
            entries.extend(items)
            self.end = end = self.end + len(items)
            groups.append((end, self.total_bytes))
            self.total_bytes += size
            while groups and (
                end - groups[0][0] >= len(entries)
                or self.total_bytes - groups[0][1] > self.max_bytes
            ):
                for _ in range(len(entries) - (end - groups.popleft()[0])):
                    entries.popleft()
        self._wake()

    def untaken(self) -> list[_Item]:
        """What it still holds, and no reader has taken."""
        start = max(len(self.entries) - (self.end - self.resume_at), 0)
        return list(itertools.islice(self.entries, start, None))

    def close(self) -> None:
        """Readers finish what is left and stop."""
        with self.lock:
            self.closed = True
        self._wake()

    def _wake(self) -> None:
        self.grown.ring()
        if self.wakers:
            with self.lock:
                wakers, self.wakers = self.wakers, set()
            for wake in wakers:
                wake()

    async def wait_for_readers(self) -> None:
        """For what is in no hurry: wait for as long as a reader that is behind keeps reading."""
        while behind := [
            (r, r.position) for r in self._readers if r.is_reading and r.backlog() > 1 / 8
        ]:
            deadline = trio.current_time() + _STALLED_SECONDS
            await self.caught_up.wait(deadline)
            for reader, position in behind if trio.current_time() >= deadline else ():
                reader.is_reading = reader.position != position

    async def let_readers_catch_up(self) -> None:
        """Give readers that are falling behind a moment. One that cannot use it is left behind."""
        if 4 * len(self.entries) <= self.max_items and 4 * self.total_bytes <= self.max_bytes:
            return
        slow = [r for r in self._readers if r.keeps_up and r.backlog() > 1 / 4]
        deadline = trio.current_time() + _READER_SECONDS if slow else 0.0
        while slow := [reader for reader in slow if reader.backlog() > 0]:
            if trio.current_time() >= deadline:
                for reader in slow:
                    reader.keeps_up = False
                return
            await self.caught_up.wait(deadline)


class Reader(Generic[_Item]):
    """An async iterator that may be cancelled, abandoned or resumed at any point."""

    def __init__(self, feed: Feed[_Item]) -> None:
        self.keeps_up = True
        self.is_reading = True
        self.feed = feed
        self.tell_caught_up: Callable[[], object] = feed.caught_up.ring
        self.position = feed.resume_at

    def backlog(self) -> float:
        """How far behind it is, as a share of what the feed holds."""
        feed = self.feed
        count = feed.end - self.position
        if not 0 < count <= len(feed.entries):
            return 1.0 if count else 0.0
        # The middle of a deque is slow to reach, and its group is among the last `count`.
        groups, first = feed.groups, max(len(feed.groups) - count, 0)
        _, size_before = groups[bisect.bisect_right(groups, feed.end - count, first, key=_END)]
        size = feed.total_bytes - size_before
        return max(count / feed.max_items, size / feed.max_bytes)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> _Item:
        feed = self.feed
        # Yielding at every item would let one batch from a link outrun any reader.
        if self.position < feed.end and self.position % _READS_PER_YIELD:
            await trio.lowlevel.checkpoint_if_cancelled()
        elif self.position < feed.end or feed.closed:
            await trio.lowlevel.checkpoint()
        while self.position == feed.end:
            if feed.closed:
                raise StopAsyncIteration
            await feed.grown.wait()
        return self.take()

    def has_lost(self) -> bool:
        return self.feed.end - self.position > len(self.feed.entries)

    def take(self) -> _Item:
        """The next item, when there is one."""
        feed = self.feed
        behind = feed.end - self.position
        lost = behind - len(feed.entries)
        self.position = position = self.position + (lost if lost > 0 else 1)
        if position > feed.resume_at:
            feed.resume_at = position
        if position == feed.end:
            self.keeps_up = self.is_reading = True
            self.tell_caught_up()
        return feed.lagged(lost) if lost > 0 else feed.entries[-behind]
