"""Shares the DHT among a node's topics.

Hundreds of searches at once would share out each node's query budget until none ended in time, so
only some run at once. And if hundreds of topics began together, each would wait behind all the
others at every step, and none would meet a peer until nearly all did. So topics begin as there is
room, in an order on which two nodes with the same topics agree. Once one topic has linked them,
they find the others over that link.
"""

import bisect
import math
import operator
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import NoReturn

import trio

from .._base.tasks import Bell

_MAX_TURNS = 32
_AT_ONCE = 4
"""A topic's first seconds take about 100 queries, and 20 libtorrent nodes allow us 800."""
_AT_ONCE_SECONDS = 2.0
_GAP_SECONDS = 0.01
_LONGEST_WAIT_SECONDS = 3.0
"""Time for the first topics to meet. The rest then begin, room or not, a gap apart."""

_RANK = operator.itemgetter(0)


class Turns:
    def __init__(self, is_crowded: Callable[[], bool]) -> None:
        """`is_crowded` says whether we are well into the query budget of some DHT node."""
        self._is_crowded = is_crowded
        self._turns = trio.CapacityLimiter(_MAX_TURNS)
        self._waiting: list[tuple[bytes, trio.Event]] = []
        self._arrived = Bell()
        self._begun_at = deque([-math.inf] * _AT_ONCE, maxlen=_AT_ONCE)
        """When the last topics began that did not wait."""

    async def begin(self, rank: bytes) -> None:
        """Wait until a topic may make its first search. The lowest rank goes first."""
        now = trio.current_time()
        if not self._waiting and now >= self._begun_at[0] + _AT_ONCE_SECONDS:
            self._begun_at.append(now)
            return
        bisect.insort(self._waiting, entry := (rank, trio.Event()), key=_RANK)
        self._arrived.ring()
        try:
            with trio.move_on_after(_LONGEST_WAIT_SECONDS + _GAP_SECONDS * len(self._waiting)):
                await entry[1].wait()
        finally:
            if not entry[1].is_set():
                self._waiting.remove(entry)

    @asynccontextmanager
    async def take(self) -> AsyncIterator[None]:
        """Room for one search."""
        try:
            self._turns.acquire_nowait()
        except trio.WouldBlock:
            await self._turns.acquire()
        try:
            yield
        finally:
            self._turns.release()

    async def run(self) -> NoReturn:
        while True:
            while not self._waiting:
                await self._arrived.wait()
            await trio.sleep(_GAP_SECONDS)
            if self._waiting and self._turns.available_tokens and not self._is_crowded():
                self._waiting.pop(0)[1].set()
