"""The entries of every source as one index in memory, kept current."""

import logging
from collections.abc import Callable
from typing import NoReturn

import trio

from .._base.tasks import Bell
from .entries import PeerEntry, TrustState, TrustStore, fingerprints_of, hash_token
from .key_files import KeyFiles
from .settings import TrustConfig

_Change = PeerEntry | tuple[bytes, bytes]

_RETRY_SECONDS = 5.0
_POLL_SECONDS = 0.5

_log = logging.getLogger(__name__)


def _apply(state: TrustState, change: _Change) -> TrustState:
    return (
        state.with_pin(change) if isinstance(change, PeerEntry) else state.with_succession(*change)
    )


class TrustIndex:
    """A change takes effect here at once, and is written to the store afterwards."""

    def __init__(
        self,
        config: TrustConfig,
        store: TrustStore | None,
        files: KeyFiles | None,
        on_change: Callable[[], None] = lambda: None,
    ) -> None:
        self.changed = Bell()
        self._on_change = on_change
        self._config = config
        self._store = store
        self._files = files
        self._unwritten: list[_Change] = []
        self._memory = TrustState()
        """Stands in for the store where there is none."""
        self._queued = Bell()
        self._rebuild()

    def __len__(self) -> int:
        return len(self._by_name)

    def entries(self) -> list[PeerEntry]:
        return [entry for entries in self._by_name.values() for entry in entries]

    def entry_for(self, key: bytes) -> PeerEntry | None:
        raw, hashed = fingerprints_of(key)
        return self._by_fingerprint.get(raw) or self._by_fingerprint.get(hashed)

    def entry_for_token(self, token: str) -> PeerEntry | None:
        return self._by_token.get(hash_token(token))

    def named(self, name: str) -> list[PeerEntry]:
        """Several sources may each have an entry of one name."""
        return self._by_name.get(name, [])

    def rotations_to(self, key: bytes) -> int:
        earlier, count = {new: old for old, new in self.successors.items()}, 0
        while key := earlier.pop(key, b""):
            count += 1
        return count

    def is_blocked(self, key: bytes) -> bool:
        return bool(self.blocked) and not self.blocked.isdisjoint(fingerprints_of(key))

    def record(self, change: _Change) -> None:
        """Pin an entry, or retire a key in favour of another."""
        if self._store is None:
            self._memory = _apply(self._memory, change)
        else:
            self._unwritten.append(change)
            self._queued.ring()
        if isinstance(change, PeerEntry):
            self._index(change)
        else:
            self._refresh()

    def reconfigure(self, config: TrustConfig) -> None:
        self._config = config
        self._refresh()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            if self._store is not None:
                nursery.start_soon(self._write_forever, self._store)
                nursery.start_soon(self._follow_store, self._store)
            while self._files is not None:
                await trio.sleep(_POLL_SECONDS)
                if self._files.refresh():
                    self._refresh()

    async def wait_written(self) -> None:
        while self._unwritten:
            await self._queued.wait()

    async def _follow_store(self, store: TrustStore) -> NoReturn:
        while True:
            await store.wait_changed()
            self._refresh()

    async def _write_forever(self, store: TrustStore) -> NoReturn:
        while True:
            while not self._unwritten:
                await self._queued.wait()
            change = self._unwritten[0]
            try:
                await (
                    store.pin(change) if isinstance(change, PeerEntry) else store.retire(*change)
                )
            except OSError as error:
                _log.warning("a pin is in memory only, until it can be stored: %s", error)
                await trio.sleep(_RETRY_SECONDS)
            else:
                del self._unwritten[0]
                self._queued.ring()

    def _refresh(self) -> None:
        self._rebuild()
        self._on_change()
        self.changed.ring()

    def _rebuild(self) -> None:
        state = self._store.state() if self._store is not None else self._memory
        for change in self._unwritten:
            state = _apply(state, change)
        self.blocked = state.blocked | set(self._config.blocked)
        self.successors = state.successors
        self._by_name: dict[str, list[PeerEntry]] = {}
        self._by_fingerprint: dict[str, PeerEntry] = {}
        self._by_token: dict[str, PeerEntry] = {}
        # We cannot rewrite the configuration or a key file, so their keys are followed instead.
        fixed = TrustState((*self._config.peers, *(self._files.entries if self._files else ())))
        for old, new in self.successors.items() if fixed.entries else ():
            fixed = fixed.with_succession(old, new)
        for entry in (*fixed.entries, *state.entries):
            self._index(entry)

    def _index(self, entry: PeerEntry) -> None:
        self._by_name.setdefault(entry.name, []).append(entry)
        for fingerprint in entry.fingerprints:
            self._by_fingerprint.setdefault(fingerprint, entry)
        if entry.token_hash is not None:
            self._by_token[entry.token_hash] = entry
