"""The entries of every source as one index in memory, kept current."""

import logging
from collections.abc import Callable
from typing import NoReturn

import trio

from .._base.tables import drop_oldest
from .._base.tasks import Bell
from .certificate import TlsKey
from .database import TrustDatabase
from .entries import (
    PeerEntry,
    TrustState,
    TrustStore,
    added_entries,
    fingerprints_of,
    following,
    hash_token,
    pins_of,
    with_heirs,
)
from .key_files import KeyFiles
from .names import skeleton
from .settings import TrustConfig
from .succession import MAX_CHAIN, Succession

_Change = PeerEntry | tuple[bytes, bytes]

_RETRY_SECONDS = 5.0
_POLL_SECONDS = 0.5
_MAX_NOTED = 4096
"""Of peers' TLS keys, and of their earlier keys. It is many times a node's default links."""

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
        self.has_store = store is not None
        self._on_change = on_change
        self._config = config
        self._store = store
        self._files = files
        self._unwritten: list[_Change] = []
        self._memory = TrustState()
        """Stands in for the store where there is none."""
        self._queued = Bell()
        self._tls_keys: dict[bytes, TlsKey] = {}
        self._unsaved_tls_keys: dict[bytes, str] = {}
        self._predecessors: dict[bytes, bytes] = {}
        """By new key, from successions that moved no pin and so are not stored."""
        self._rebuild()

    def __len__(self) -> int:
        return len(self._by_name)

    def entries(self) -> list[PeerEntry]:
        return [entry for entries in self._by_name.values() for entry in entries]

    def added_entries(self) -> list[PeerEntry]:
        """What the operator vouches for: the entries without their learned pins."""
        return list(self._added)

    def learned_count(self) -> int:
        return len(self._by_fingerprint.keys() - self._added_fingerprints)

    def is_added(self, key: bytes) -> bool:
        """Whether the operator listed this key, or one that it succeeded."""
        return not self._added_fingerprints.isdisjoint(fingerprints_of(key))

    def entry_for(self, key: bytes) -> PeerEntry | None:
        raw, hashed = fingerprints_of(key)
        return self._by_fingerprint.get(raw) or self._by_fingerprint.get(hashed)

    def entry_for_token(self, token: str) -> PeerEntry | None:
        return self._by_token.get(hash_token(token))

    def named(self, name: str) -> list[PeerEntry]:
        """Several sources may each have an entry of one name."""
        return self._by_name.get(name, [])

    def look_alikes(self, name: str) -> list[PeerEntry]:
        """The entries of other names that a reader could take for this one."""
        return [each for each in self._by_skeleton.get(skeleton(name), ()) if each.name != name]

    def is_fixed(self, name: str) -> bool:
        """Whether the configuration or a key file has an entry of that name."""
        files = self._files.entries if self._files else ()
        return any(entry.name == name for entry in (*self._config.peers, *files))

    def is_blocked_by_config(self, fingerprint: str) -> bool:
        return fingerprint in with_heirs(self._config.blocked, self.successors.items())

    def rotations_to(self, key: bytes) -> int:
        earlier, count = {new: old for old, new in self.successors.items()}, 0
        while key := earlier.pop(key, b""):
            count += 1
        return count

    def is_blocked(self, key: bytes) -> bool:
        return bool(self.blocked) and self.block_on(key) is not None

    def block_on(self, key: bytes) -> str | None:
        """The blocked fingerprint that stands for this key: its own, its TLS key's, or a former."""
        names = [*fingerprints_of(key)]
        if (shown := self._tls_keys.get(key)) is not None:
            names += shown.fingerprints
        # An operator who blocked a stolen key and added its owner's next one means both.
        if key in self._predecessors and not self.is_added(key):
            for _ in range(MAX_CHAIN):
                if not (key := self._predecessors.get(key, b"")):
                    break
                names += fingerprints_of(key)
        return next((name for name in names if name in self.blocked), None)

    def tls_key_of(self, key: bytes) -> TlsKey | None:
        return self._tls_keys.get(key)

    def note_tls_key(self, key: bytes, shown: TlsKey) -> None:
        self._tls_keys.pop(key, None)
        self._tls_keys[key] = shown
        drop_oldest(self._tls_keys, _MAX_NOTED)

    def save_tls_key(self, key: bytes) -> None:
        """Store the noted one, so that `trust block` can tell whose an SPKI is."""
        shown = self._tls_keys.get(key)
        if shown is not None and isinstance(self._store, TrustDatabase):
            self._unsaved_tls_keys[key] = shown.fingerprints[0]
            self._queued.ring()

    def note_succession(self, succession: Succession) -> None:
        """Remember whom a key succeeded, so that a block on the old key reaches it."""
        if succession.new not in self._predecessors and succession.is_authentic():
            self._predecessors[succession.new] = succession.old
            drop_oldest(self._predecessors, _MAX_NOTED)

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
            if isinstance(self._store, TrustDatabase):
                nursery.start_soon(self._save_tls_keys_forever, self._store)
            while self._files is not None:
                await trio.sleep(_POLL_SECONDS)
                if self._files.refresh():
                    self._refresh()

    async def wait_written(self) -> None:
        while self._unwritten or self._unsaved_tls_keys:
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

    async def _save_tls_keys_forever(self, store: TrustDatabase) -> NoReturn:
        while True:
            while not self._unsaved_tls_keys:
                await self._queued.wait()
            batch = dict(self._unsaved_tls_keys)
            try:
                await trio.to_thread.run_sync(store.save_tls_keys, batch)
            except OSError as error:  # Each peer shows its key again when it next links.
                _log.warning("peers' TLS keys are in memory only: %s", error)
            self._unsaved_tls_keys = dict(self._unsaved_tls_keys.items() - batch.items())
            self._queued.ring()

    def _refresh(self) -> None:
        self._rebuild()
        self._on_change()
        self.changed.ring()

    def _rebuild(self) -> None:
        state = self._store.state() if self._store is not None else self._memory
        for change in self._unwritten:
            state = _apply(state, change)
        self.blocked = with_heirs([*state.blocked, *self._config.blocked], state.successors.items())
        self.successors = state.successors
        self._by_name: dict[str, list[PeerEntry]] = {}
        self._by_skeleton: dict[str, list[PeerEntry]] = {}
        self._by_fingerprint: dict[str, PeerEntry] = {}
        self._by_token: dict[str, PeerEntry] = {}
        files = self._files.entries if self._files else ()
        fixed = following((*self._config.peers, *files), self.successors)
        self._added = (*fixed, *added_entries(state))
        self._added_fingerprints = {fingerprint for _, fingerprint in pins_of(self._added)}
        for entry in (*fixed, *state.entries):
            self._index(entry)

    def _index(self, entry: PeerEntry) -> None:
        self._by_name.setdefault(entry.name, []).append(entry)
        self._by_skeleton.setdefault(skeleton(entry.name), []).append(entry)
        for fingerprint in entry.fingerprints:
            self._by_fingerprint.setdefault(fingerprint, entry)
        if entry.token_hash is not None:
            self._by_token[entry.token_hash] = entry
