"""A get: the distinct authentic values under one key, as they arrive from either family."""

import functools
import math
from collections import Counter, deque
from collections.abc import Awaitable, Callable
from typing import Self

import trio

from ..errors import ProtocolError
from .items import MutableItem, mutable_target
from .krpc import Fields
from .lookup import Lookup
from .node import FamilyNode
from .rpc import Rpc


class ItemSearch:
    """Iterate it to run the lookups. It holds no task, so it may be dropped at any time."""

    def __init__(
        self,
        key: bytes,
        salt: bytes,
        wait_ready: Callable[[], Awaitable[None]],
        nodes: Callable[[], list[FamilyNode]],
        timeout: float,
        *,
        glance: bool,
    ) -> None:
        self.holders: Counter[MutableItem] = Counter()
        """How many nodes returned each item."""
        self._key = key
        self._salt = salt
        self._target = mutable_target(key, salt)
        self._wait_ready = wait_ready
        self._nodes = nodes
        self._timeout = timeout
        self._glance = glance
        self._deadline = math.inf
        self._lookups: dict[FamilyNode, Lookup] = {}
        self._walking: list[FamilyNode] = []
        self._unread: deque[MutableItem] = deque()

    @property
    def answers(self) -> int:
        """How many nodes answered. With none, an empty result says nothing."""
        return sum(lookup.answers for lookup in self._lookups.values())

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> MutableItem:
        if not self._lookups:
            self._deadline = trio.current_time() + self._timeout
            await self._wait_ready()
        while not self._unread:
            self._start_lookups()
            if not self._walking:
                raise StopAsyncIteration
            await self._step_any()
        return self._unread.popleft()

    def _start_lookups(self) -> None:
        """A family whose router answers later than the other's joins the search then."""
        for node in self._nodes():
            if node not in self._lookups:
                on_answer = functools.partial(self._take_answer, node.rpc)
                self._lookups[node] = node.start_get(
                    self._target, self._deadline, on_answer, glance=self._glance
                )
                self._walking.append(node)

    async def _step_any(self) -> None:
        if len(self._walking) == 1:  # The usual case needs no tasks.
            await self._step(self._walking[0])
            return

        async def race(node: FamilyNode) -> None:
            await self._step(node)
            nursery.cancel_scope.cancel()

        async with trio.open_nursery() as nursery:
            for node in self._walking:
                nursery.start_soon(race, node)

    async def _step(self, node: FamilyNode) -> None:
        if not await self._lookups[node].step():
            self._walking.remove(node)
            node.keep_route(self._target, self._lookups[node])

    def _take_answer(self, rpc: Rpc, fields: Fields) -> bool:
        if b"v" not in fields:
            return False
        try:
            item = MutableItem.from_fields(fields, self._salt)
        except ProtocolError:
            rpc.invalid += 1
            return False
        if item.key != self._key or not isinstance(item.value, bytes) or not item.is_authentic():
            rpc.invalid += 1
            return False
        if item not in self.holders:
            self._unread.append(item)
        self.holders[item] += 1
        return self.holders[item] == 1
