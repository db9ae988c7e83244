import sqlite3
from contextlib import closing

import pytest

from rendezvous._base.database import connect, prepare


def dump(database):
    return database.execute("PRAGMA user_version").fetchone()[0], list(database.iterdump())


def test_migrations_run_in_order_from_the_version_found_and_all_or_none():
    def double(database):
        database.execute("UPDATE t SET b = 2 * a")

    migrations = {2: ["ALTER TABLE t ADD COLUMN b"], 3: [double]}
    with closing(connect(None)) as database:
        prepare(database, "file", 1, ["CREATE TABLE t (a)"])
        database.execute("INSERT INTO t VALUES (21)")
        before = dump(database)
        with pytest.raises(sqlite3.OperationalError):
            prepare(database, "file", 4, [], migrations | {4: ["DROP TABLE absent"]})
        assert dump(database) == before
        for _ in range(2):
            prepare(database, "file", 3, [], migrations)
        assert dump(database)[0] == 3
        assert database.execute("SELECT * FROM t").fetchall() == [(21, 42)]
