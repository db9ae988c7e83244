"""A topic's secret, and the previous one for as long as the swarm is changing over."""

from collections import Counter
from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio

from ._dht_store import DhtRecordStore
from ._keys import TopicKeys
from ._store import Describe, Fetched, Found, Published

_Result = TypeVar("_Result")


class Keyring:
    """Reads and writes records under each secret, so that members with either one find us."""

    def __init__(self, make_store: Callable[[TopicKeys], DhtRecordStore]) -> None:
        self._make_store = make_store
        self._stores: dict[bytes, tuple[TopicKeys, DhtRecordStore]] = {}
        self._dropped: Counter[str] = Counter()

    @property
    def id(self) -> bytes:
        return self._current()[0].id

    def counts(self) -> Counter[str]:
        return sum((store.counts for store in self._current()), self._dropped)

    def holds(self, *secrets: TopicKeys) -> bool:
        return any(keys.fingerprint in self._stores for keys in secrets)

    def hold(self, *secrets: TopicKeys) -> None:
        old, self._stores = self._stores, {}
        for keys in secrets:
            kept = old.pop(keys.fingerprint, None) or self._stores.get(keys.fingerprint)
            self._stores[keys.fingerprint] = kept or (keys, self._make_store(keys))
        for _, store in old.values():
            self._dropped += store.counts

    def minute_secrets(self, minute: int) -> list[bytes]:
        return [keys.minute_secret(minute) for keys, _ in self._stores.values()]

    async def fetch(self, minute: int, found: Found) -> Fetched:
        results = await self._on_each(lambda store: store.fetch(minute, found))
        return Fetched(
            tuple(record for result in results for record in result.records),
            min(result.unreadable for result in results),  # Slot 0 opens under one secret at most.
            any(result.reachable for result in results),
        )

    async def publish(self, minute: int, describe: Describe, found: Found) -> Published:
        results = await self._on_each(lambda store: store.publish(minute, describe, found))
        return min(results, key=(Published.FAILED, Published.STORED, Published.FULL).index)

    def _current(self) -> list[DhtRecordStore]:
        return [store for _, store in self._stores.values()]

    async def _on_each(self, call: Callable[[DhtRecordStore], Awaitable[_Result]]) -> list[_Result]:
        first, *others = self._current()
        if not others:
            return [await call(first)]
        results: list[_Result] = []

        async def collect(store: DhtRecordStore) -> None:
            results.append(await call(store))

        async with trio.open_nursery() as nursery:
            for store in (first, *others):
                nursery.start_soon(collect, store)
        return results
