"""What a host reads from, in its own thread. `take` gives an item, or something to wait for."""

import functools
import threading
from collections import deque
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from typing import Any, Generic, Protocol, TypeVar

import trio

from .._base.tasks import Bell
from ..swarm.feed import Reader
from ..swarm.requests import Backlog
from .thread import CalledOff, Pending, TrioThread

_Item = TypeVar("_Item")
_Item_co = TypeVar("_Item_co", covariant=True)
_Wrapped = TypeVar("_Wrapped")

_PAGE = 256
_PAGE_BYTES = 1 << 22


class Ended(Exception):
    pass


class Source(Protocol[_Item_co]):
    def take(self) -> _Item_co | Pending[Any]:
        """Raises `Ended` after the last item."""


class FeedSource(Generic[_Item]):
    """Nothing is read ahead, so the feed knows just what the program has taken."""

    def __init__(self, thread: TrioThread, reader: Reader[_Item]) -> None:
        self._thread = thread
        self._reader = reader
        self._feed = reader.feed
        reader.tell_caught_up = functools.partial(_tell_caught_up, thread, reader.feed.caught_up)

    def take(self) -> _Item | Pending[None]:
        feed = self._feed
        if self._thread.is_inherited:
            self._thread.check_process()
        with feed.lock:
            if self._reader.position < feed.end:
                return self._reader.take()
            if feed.closed:
                raise Ended
            self._thread.check_can_wait()
            future = Future[None]()
            feed.wakers.add(wake := functools.partial(_settle, future))
        return Pending(future, functools.partial(self._call_off, future, wake))

    def _call_off(self, future: Future[None], wake: Callable[[], None]) -> None:
        with self._feed.lock:
            self._feed.wakers.discard(wake)
        with suppress(InvalidStateError):
            future.set_exception(CalledOff())


def _settle(future: Future[None]) -> None:
    with suppress(InvalidStateError):
        future.set_result(None)


def _tell_caught_up(thread: TrioThread, bell: Bell) -> None:
    if bell.has_waiters:
        thread.soon(bell.ring)


class BacklogSource(Generic[_Item, _Wrapped]):
    def __init__(
        self, thread: TrioThread, backlog: Backlog[_Item], wrap: Callable[[_Item], _Wrapped]
    ) -> None:
        self._thread = thread
        self._backlog = backlog
        self._wrap = wrap

    def take(self) -> _Wrapped | Pending[None]:
        self._thread.check_process()
        backlog = self._backlog
        if backlog.is_closed:
            raise Ended
        if not backlog.is_empty and (item := self._thread.now(backlog.take)) is not None:
            return self._wrap(item)
        return self._thread.start(backlog.wait_ready)


class PagedSource(Generic[_Item]):
    """Reads a trio iterator a page ahead. A cancelled wait leaves that page for the next."""

    def __init__(
        self, thread: TrioThread, items: AsyncIterator[_Item], size: Callable[[_Item], int]
    ) -> None:
        self._thread = thread
        self._items = items
        self._size = size
        self._page: deque[_Item] = deque()
        self._has_ended = False
        self._error: Exception | None = None
        self._lock = threading.Lock()
        self._turn = trio.Lock()

    def take(self) -> _Item | Pending[None]:
        self._thread.check_process()
        with self._lock:
            if self._page:
                return self._page.popleft()
            if self._has_ended:
                error, self._error = self._error, None
                raise error or Ended
        return self._thread.start(self._fill)

    async def _fill(self) -> None:
        async with self._turn:
            size = 0
            with trio.CancelScope(shield=True):  # A cancellation would end the iterator.
                try:
                    async for item in self._items:
                        self._page.append(item)
                        size += self._size(item)
                        if len(self._page) >= _PAGE or size > _PAGE_BYTES:
                            return
                except Exception as error:
                    self._error = error  # Whoever started this may have stopped waiting.
                with self._lock:
                    self._has_ended = True
