"""The trust store as one SQLite file, which a node and the commands may use at the same time."""

import dataclasses
import json
import logging
import sqlite3
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import trio

from .._base.database import (
    BUSY_SECONDS,
    DatabaseError,
    connect,
    database_errors,
    prepare,
    transaction,
)
from .entries import PeerEntry, TrustState, pins_of

_POLL_SECONDS = 0.25

MAX_TLS_KEYS = 10_000
"""As many as the pins that a node may learn."""

_VERSION = 2
# Version 1's tables stay as they were, so a node of that version that is still running can go on.
_SINCE_VERSION_2 = (
    "CREATE TABLE learned (name TEXT, fingerprint TEXT, PRIMARY KEY (name, fingerprint))",
    "CREATE TABLE tls_keys (key BLOB PRIMARY KEY, spki TEXT NOT NULL)",
)
_SCHEMA = (
    "CREATE TABLE peers (name TEXT PRIMARY KEY, fingerprints TEXT NOT NULL, "
    "scopes TEXT NOT NULL, resources TEXT NOT NULL, token_hash TEXT)",
    "CREATE TABLE blocked (fingerprint TEXT PRIMARY KEY)",
    "CREATE TABLE retired (old BLOB PRIMARY KEY, new BLOB NOT NULL)",
    *_SINCE_VERSION_2,
)

_log = logging.getLogger(__name__)


def _entry(
    name: str, fingerprints: str, scopes: str, resources: str, token: str | None
) -> PeerEntry:
    try:
        return PeerEntry(
            name=name,
            fingerprints=json.loads(fingerprints),
            scopes=json.loads(scopes),
            resources=json.loads(resources),
            token_hash=token,
        )
    except (ValueError, TypeError, RecursionError) as error:
        raise sqlite3.DataError(f"the entry {name!r} cannot be read") from error


class TrustDatabase:
    def __init__(self, data_dir: Path) -> None:
        self._path = data_dir / "trust.db"
        self._lock = threading.RLock()
        self._version = -1
        self._state = self._announced = TrustState()
        self._db = connect(self._path)
        try:
            with self._errors():
                prepare(self._db, str(self._path), _VERSION, _SCHEMA, {2: _SINCE_VERSION_2})
            self.change(lambda state: state)
        except BaseException:
            self._db.close()
            raise

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def state(self) -> TrustState:
        return self._state

    def change(self, edit: Callable[[TrustState], TrustState]) -> None:
        """Read, edit and write in one transaction. It blocks."""
        with self._lock:
            with self._waiting():
                after = edit(before := self._read())
                after = dataclasses.replace(after, learned=after.learned & pins_of(after.entries))
                self._write(before, after)
            self._state = after

    async def pin(self, entry: PeerEntry) -> None:
        await trio.to_thread.run_sync(self.change, lambda state: state.with_pin(entry))

    async def retire(self, old: bytes, new: bytes) -> None:
        await trio.to_thread.run_sync(self.change, lambda state: state.with_succession(old, new))

    def tls_keys(self) -> dict[bytes, str]:
        """The SPKI pin that each listed peer last showed. It grants nothing, and it blocks."""
        with self._waiting():
            return dict(self._db.execute("SELECT key, spki FROM tls_keys"))

    def save_tls_keys(self, shown: Mapping[bytes, str]) -> None:
        with self._waiting():
            self._db.executemany("INSERT OR REPLACE INTO tls_keys VALUES (?, ?)", shown.items())
            self._db.execute(
                "DELETE FROM tls_keys WHERE rowid IN "
                "(SELECT rowid FROM tls_keys ORDER BY rowid DESC LIMIT -1 OFFSET ?)",
                [MAX_TLS_KEYS],
            )

    async def wait_changed(self) -> None:
        failing = False
        while self._state is self._announced:
            await trio.sleep(_POLL_SECONDS)
            try:
                self._reload()
                failing = False
            except DatabaseError as error:
                if not failing:
                    _log.warning("keeping the last good entries: %s", error)
                failing = True
        self._announced = self._state

    def _reload(self) -> None:
        """Never waits: if the file is being written, the next poll will do."""
        if self._lock.acquire(blocking=False):
            try:
                with self._errors():
                    self._reload_locked()
            finally:
                self._lock.release()

    def _reload_locked(self) -> None:
        try:
            (version,) = self._db.execute("PRAGMA data_version").fetchone()
            if version != self._version:
                with transaction(self._db, "DEFERRED"):
                    self._state, self._version = self._read(), version
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise

    def _read(self) -> TrustState:
        rows = self._db.execute(
            "SELECT name, fingerprints, scopes, resources, token_hash FROM peers ORDER BY name"
        )
        entries = tuple(_entry(*row) for row in rows.fetchall())
        blocked = frozenset(row[0] for row in self._db.execute("SELECT fingerprint FROM blocked"))
        successors = dict(self._db.execute("SELECT old, new FROM retired ORDER BY rowid"))
        learned = frozenset(self._db.execute("SELECT name, fingerprint FROM learned"))
        return TrustState(entries, blocked, successors, learned)

    def _write(self, before: TrustState, after: TrustState) -> None:
        run = self._db.execute
        for entry in set(before.entries) - set(after.entries):
            run("DELETE FROM peers WHERE name = ?", [entry.name])
        for entry in set(after.entries) - set(before.entries):
            lists = map(json.dumps, (entry.fingerprints, entry.scopes, entry.resources))
            run("INSERT INTO peers VALUES (?, ?, ?, ?, ?)", [entry.name, *lists, entry.token_hash])
        for fingerprint in before.blocked - after.blocked:
            run("DELETE FROM blocked WHERE fingerprint = ?", [fingerprint])
        for fingerprint in after.blocked - before.blocked:
            run("INSERT INTO blocked VALUES (?)", [fingerprint])
        for old in before.successors.keys() - after.successors.keys():
            run("DELETE FROM retired WHERE old = ?", [old])
        for old in after.successors.keys() - before.successors.keys():
            run("INSERT INTO retired VALUES (?, ?)", [old, after.successors[old]])
        for pin in before.learned - after.learned:
            run("DELETE FROM learned WHERE name = ? AND fingerprint = ?", pin)
        for pin in after.learned - before.learned:
            run("INSERT INTO learned VALUES (?, ?)", pin)

    @contextmanager
    def _waiting(self) -> Iterator[None]:
        """A transaction that waits for other writers."""
        with self._lock, self._errors():
            self._db.execute(f"PRAGMA busy_timeout = {BUSY_SECONDS * 1000:.0f}")
            try:
                with transaction(self._db):
                    yield
            finally:
                self._db.execute("PRAGMA busy_timeout = 0")  # A poll must never wait.

    def _errors(self) -> AbstractContextManager[None]:
        return database_errors(str(self._path), "move it away to start with no pins")
