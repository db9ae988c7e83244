"""What the SQLite files share: private permissions, a schema version, and errors with a cure."""

import os
import sqlite3
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from ..errors import StartupError

BUSY_SECONDS = 5.0

Step = str | Callable[[sqlite3.Connection], object]
"""One step of a migration: a statement, or a function that does not commit."""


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


def prepare(
    database: sqlite3.Connection,
    name: str,
    version: int,
    schema: Sequence[str],
    migrations: Mapping[int, Sequence[Step]] | None = None,
) -> None:
    """Give a new file its tables, bring an older one up to date, and refuse a later one.

    `schema` makes the tables of `version`, and `migrations[n]` turns version n - 1 into n. All of
    it is one transaction, so a kill at any step leaves the file as it was.
    """
    with transaction(database):
        (found,) = database.execute("PRAGMA user_version").fetchone()
        if found > version:
            raise DatabaseError(f"{name} is from a later release; upgrade Rendezvous")
        if found < 0:
            raise sqlite3.DataError(f"its version is {found}")
        if found == version:
            return
        steps: Sequence[Step] = schema
        if found:
            steps = [step for n in range(found, version) for step in (migrations or {})[n + 1]]
        for step in (*steps, f"PRAGMA user_version = {version}"):
            if isinstance(step, str):
                database.execute(step)
            else:
                step(database)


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
