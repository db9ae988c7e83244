"""A get: the distinct authentic values under one key, as they arrive."""

from collections import Counter, deque
from collections.abc import Awaitable, Callable
from typing import Self

from ..errors import ProtocolError
from .items import MutableItem
from .krpc import Fields
from .lookup import Lookup
from .rpc import Rpc


class ItemSearch:
    """Iterate it to run the lookup. It holds no task, so it may be dropped at any time."""

    def __init__(
        self,
        rpc: Rpc,
        key: bytes,
        salt: bytes,
        start: Callable[[Callable[[Fields], bool]], Awaitable[Lookup]],
        finished: Callable[[Lookup], None],
    ) -> None:
        self.holders: Counter[MutableItem] = Counter()
        """How many nodes returned each item."""
        self._rpc = rpc
        self._key = key
        self._salt = salt
        self._start = start
        self._finished = finished
        self._lookup: Lookup | None = None
        self._unread: deque[MutableItem] = deque()

    @property
    def answers(self) -> int:
        """How many nodes answered. With none, an empty result says nothing."""
        return self._lookup.answers if self._lookup else 0

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> MutableItem:
        if self._lookup is None:
            self._lookup = await self._start(self._take_answer)
        while not self._unread:
            if not await self._lookup.step() and not self._unread:
                self._finished(self._lookup)
                raise StopAsyncIteration
        return self._unread.popleft()

    def _take_answer(self, fields: Fields) -> bool:
        if b"v" not in fields:
            return False
        try:
            item = MutableItem.from_fields(fields, self._salt)
        except ProtocolError:
            self._rpc.invalid += 1
            return False
        if item.key != self._key or not isinstance(item.value, bytes) or not item.is_authentic():
            self._rpc.invalid += 1
            return False
        if item not in self.holders:
            self._unread.append(item)
        self.holders[item] += 1
        return self.holders[item] == 1
