"""A topic's secret, and the previous one for as long as the swarm is changing over."""

from collections import Counter
from collections.abc import Awaitable, Callable, Collection, Sequence
from typing import TypeVar

import trio

from ..peers import Peer
from ._store import Describe, Fetched, Found, Published
from .dht_store import DhtRecordStore
from .keys import TopicKeys
from .lan_store import LanRecordStore

_Result = TypeVar("_Result")

Store = DhtRecordStore | LanRecordStore

_WITHDRAW_SECONDS = 0.3
"""The puts leave at once if the slot was read in the last minute, and need not be answered."""


class TopicRecords:
    """Reads and writes records under each secret, on the DHT or the local network or both."""

    def __init__(self, make_stores: Callable[[TopicKeys], Sequence[Store]]) -> None:
        self._make_stores = make_stores
        self._held: dict[bytes, tuple[TopicKeys, Sequence[Store]]] = {}
        self._dropped: Counter[str] = Counter()

    @property
    def id(self) -> bytes:
        return self._stores()[0].id

    def counts(self) -> Counter[str]:
        return sum((store.counts for store in self._stores()), self._dropped)

    def peek(self, minute: int) -> list[dict[str, object]]:
        """What we last saw in the minute's slots, without asking the DHT."""
        first = self._stores()[0]
        return first.peek(minute) if isinstance(first, DhtRecordStore) else []

    def fingerprints(self) -> list[bytes]:
        return list(self._held)

    def hold(self, *secrets: TopicKeys) -> None:
        old, self._held = self._held, {}
        for keys in secrets:
            kept = old.pop(keys.fingerprint, None) or self._held.get(keys.fingerprint)
            self._held[keys.fingerprint] = kept or (keys, self._make_stores(keys))
        self._dropped = sum((s.counts for _, stores in old.values() for s in stores), self._dropped)

    def minute_secrets(self, minute: int) -> list[bytes]:
        return [keys.minute_secret(minute) for keys, _ in self._held.values()]

    async def fetch(self, minute: int, found: Found) -> Fetched:
        results = await self._on_each(lambda store: store.fetch(minute, found))
        # Slot 0 opens under one secret at most, so it is unreadable only if it is so under all.
        unreadable = (r.unreadable for s, r in results.items() if isinstance(s, DhtRecordStore))
        return Fetched(
            tuple(record for result in results.values() for record in result.records),
            min(unreadable, default=0),
            any(result.reachable for result in results.values()),
        )

    async def publish(self, minute: int, describe: Describe, found: Found) -> Published:
        return await self.replace(minute, describe, found, ())

    async def replace(
        self, minute: int, describe: Describe, found: Found, dead: Collection[bytes]
    ) -> Published:
        async def write(store: Store) -> Published:
            if isinstance(store, DhtRecordStore):
                return await store.replace(minute, describe, found, dead)
            return await store.publish(minute, describe, found)

        results = await self._on_each(write)
        return min(results.values(), key=(Published.FAILED, Published.FULL, Published.STORED).index)

    async def withdraw(self, minute: int, me: Peer, neighbors: Sequence[Peer]) -> None:
        """It takes a moment at most, even if we are being cancelled."""
        with trio.move_on_after(_WITHDRAW_SECONDS, shield=True):
            async with trio.open_nursery() as nursery:
                for store in self._stores():
                    if isinstance(store, DhtRecordStore):
                        nursery.start_soon(store.withdraw, minute, me, neighbors)

    def _stores(self) -> list[Store]:
        return [store for _, stores in self._held.values() for store in stores]

    async def _on_each(self, call: Callable[[Store], Awaitable[_Result]]) -> dict[Store, _Result]:
        first, *others = self._stores()
        if not others:
            return {first: await call(first)}
        results: dict[Store, _Result] = {}

        async def collect(store: Store) -> None:
            results[store] = await call(store)

        async with trio.open_nursery() as nursery:
            for store in (first, *others):
                nursery.start_soon(collect, store)
        return results
