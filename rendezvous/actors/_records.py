"""The task that owns the record store. It merges equal requests, caches, and keeps a budget."""

import functools
import logging
from collections.abc import Awaitable, Callable, Collection
from typing import NamedTuple, TypeVar

import trio

from .._base.tables import drop_oldest
from ..records import Fetched, Published, Record, RecordContent, RecordStore, ReplacingStore
from ._requests import CHANNEL_SIZE, Reply, Watchers, ask
from ._swarm import SwarmChannel

_Result = TypeVar("_Result")

_BURST = 8
_SECONDS_PER_OPERATION = 0.5
"""The budget: after a burst, one topic starts a fetch or a publish no more often than this."""
_OPERATION_TIMEOUT_SECONDS = 180.0
_CACHED_MINUTES = 8

_log = logging.getLogger(__name__)


class _Fetch(NamedTuple):
    minute: int
    max_age: float
    reply: Reply[Fetched]


class _Publish(NamedTuple):
    minute: int
    dead: Collection[bytes]
    reply: Reply[Published]


class _Watch(NamedTuple):
    reply: Reply[trio.MemoryReceiveChannel[Record]]


RecordRequest = _Fetch | _Publish | _Watch


class RecordChannel(NamedTuple):
    requests: trio.MemorySendChannel[RecordRequest]

    async def fetch(self, minute: int, max_age: float = 0.0) -> Fetched:
        """A minute's records, from the cache if it has them no older than `max_age`."""
        return await ask(self.requests, lambda reply: _Fetch(minute, max_age, reply))

    async def publish(self, minute: int, dead: Collection[bytes] = ()) -> Published:
        """Where the store allows it, our record may take the place of one of the `dead`."""
        return await ask(self.requests, lambda reply: _Publish(minute, dead, reply))

    async def watch(self) -> trio.MemoryReceiveChannel[Record]:
        """Others' records as any actor's request comes across them. They may repeat."""
        return await ask(self.requests, _Watch)


class RecordOwner:
    def __init__(self, store: RecordStore, swarm: SwarmChannel) -> None:
        self._store = store
        self._swarm = swarm
        self._watchers = Watchers[Record]()
        self._found, self._finds = trio.open_memory_channel[Record](CHANNEL_SIZE)
        self._cache: dict[int, tuple[float, Fetched]] = {}
        self._fetching: dict[int, list[Reply[Fetched]]] = {}
        self._publishing: dict[int, list[_Publish]] = {}
        self._budget_at = -_BURST * _SECONDS_PER_OPERATION + trio.current_time()

    async def run(self, requests: trio.MemoryReceiveChannel[RecordRequest]) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._relay_finds)
            async for request in requests:
                match request:
                    case _Watch(reply):
                        reply.send_nowait(self._watchers.add())
                    case _Fetch():
                        self._on_fetch(nursery, request)
                    case _Publish(minute):
                        if minute not in self._publishing:
                            nursery.start_soon(self._publish, minute)
                        self._publishing.setdefault(minute, []).append(request)

    def _on_fetch(self, nursery: trio.Nursery, request: _Fetch) -> None:
        cached = self._cache.get(request.minute)
        if cached is not None and trio.current_time() - cached[0] < request.max_age:
            request.reply.send_nowait(cached[1])
            return
        if request.minute not in self._fetching:
            nursery.start_soon(self._fetch, request.minute)
        self._fetching.setdefault(request.minute, []).append(request.reply)

    async def _relay_finds(self) -> None:
        async for record in self._finds:
            if record.content.publisher.id != self._store.id:
                self._watchers.tell(record)

    async def _fetch(self, minute: int) -> None:
        operation = functools.partial(self._store.fetch, minute, self._found)
        result = await self._within_budget(operation, Fetched(reachable=False))
        self._cache.pop(minute, None)
        if result.reachable:
            self._cache[minute] = (trio.current_time(), result)
            drop_oldest(self._cache, _CACHED_MINUTES)
        for reply in self._fetching.pop(minute):
            reply.send_nowait(result)

    async def _publish(self, minute: int) -> None:
        async def describe() -> RecordContent:
            # Announced before it can be read, a record never passes for a stranger's.
            await self._swarm.announce(minute)
            view = await self._swarm.look(minute)
            return RecordContent(view.me, view.neighbors, view.hashes, bool(view.announced))

        def named_dead() -> set[bytes]:
            return {id for request in self._publishing[minute] for id in request.dead}

        async def write() -> Published:
            if not isinstance(self._store, ReplacingStore):
                return await self._store.publish(minute, describe, self._found)
            while True:
                dead = named_dead()
                result = await self._store.replace(minute, describe, self._found, dead)
                if result is not Published.FULL or dead == named_dead():
                    return result

        result = await self._within_budget(write, Published.FAILED)
        for request in self._publishing.pop(minute):
            request.reply.send_nowait(result)

    async def _within_budget(
        self, operation: Callable[[], Awaitable[_Result]], failure: _Result
    ) -> _Result:
        now = trio.current_time()
        earliest = now - _BURST * _SECONDS_PER_OPERATION
        self._budget_at = max(self._budget_at, earliest) + _SECONDS_PER_OPERATION
        if self._budget_at > now:
            await trio.sleep_until(self._budget_at)
        with trio.move_on_after(_OPERATION_TIMEOUT_SECONDS):
            try:
                return await operation()
            except OSError as error:
                _log.info("the record store failed: %s", error)
        return failure
