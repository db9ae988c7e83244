"""What the SQLite files share: private permissions, a schema version, and errors with a cure."""

import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ..errors import StartupError

BUSY_SECONDS = 5.0


class DatabaseError(StartupError, OSError):
    pass


def connect(path: Path | None) -> sqlite3.Connection:
    """In memory if there is no path. Transactions are explicit."""
    try:
        if path is not None and not path.exists():  # Closing a descriptor drops SQLite's locks.
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
        return sqlite3.connect(
            path or ":memory:", timeout=BUSY_SECONDS, isolation_level=None, check_same_thread=False
        )
    except (OSError, sqlite3.Error) as error:
        cause = getattr(error, "strerror", None) or error
        raise DatabaseError(f"cannot open {path}: {cause}; check that it is writable") from None


@contextmanager
def transaction(database: sqlite3.Connection, kind: str = "IMMEDIATE") -> Iterator[None]:
    database.execute(f"BEGIN {kind}")
    try:
        yield
        database.execute("COMMIT")
    finally:
        if database.in_transaction:
            database.execute("ROLLBACK")


def prepare(database: sqlite3.Connection, name: str, version: int, schema: Sequence[str]) -> None:
    """Give a new file its tables, and refuse one from a later release."""
    with transaction(database):
        (found,) = database.execute("PRAGMA user_version").fetchone()
        if found > version:
            raise DatabaseError(f"{name} is from a later release; upgrade trio-rendezvous")
        for statement in () if found else (*schema, f"PRAGMA user_version = {version}"):
            database.execute(statement)


@contextmanager
def database_errors(name: str, last_resort: str) -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        cure = "check that it is writable, and that the disk has room"
        raise DatabaseError(f"cannot use {name}: {error}; {cure}") from None
    except sqlite3.Error as error:
        cure = f"restore it from a backup, or {last_resort}"
        raise DatabaseError(f"{name} is damaged ({error}); {cure}") from None
