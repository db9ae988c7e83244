"""One topic's messages in SQLite, with the proofs that let others verify them.

Each write is one transaction, made before the message is delivered. A message's position is its
stamp, or the highest stamp if it never expires; the log holds what is at or above its floor.
"""

import itertools
import sqlite3
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing
from pathlib import Path
from typing import Any

from .._base.clock import WallClock
from .._base.database import connect, database_errors, prepare, transaction
from ..events import Message
from ..messages.batch import MAX_BATCH, Batch
from ..messages.kinds import KINDS, Scope
from ..messages.numbering import Span, label_for, read_label, split_ids, split_run
from ..messages.stamps import MAX_STAMP, stamp_at
from ..peers import Id
from .merkle import MerkleTree
from .row_index import RowIndex
from .settings import HistoryConfig

_VERSION = 1
_SCHEMA = (
    "CREATE TABLE batches (number INTEGER PRIMARY KEY, position INTEGER NOT NULL, "
    "author BLOB NOT NULL, scope INTEGER NOT NULL, sent INTEGER NOT NULL, ids BLOB NOT NULL, "
    "signature BLOB NOT NULL, trusted INTEGER NOT NULL, recovered INTEGER NOT NULL)",
    "CREATE TABLE messages (row INTEGER PRIMARY KEY, id BLOB NOT NULL, position INTEGER NOT NULL, "
    "stamp INTEGER NOT NULL, batch INTEGER NOT NULL, subject BLOB, payload BLOB NOT NULL)",
    "CREATE INDEX batches_by_position ON batches (position)",
    "CREATE INDEX messages_by_position ON messages (position)",
    "CREATE INDEX messages_by_subject ON messages (subject, stamp, id) WHERE subject IS NOT NULL",
    "CREATE TABLE floor (position INTEGER NOT NULL)",
    "INSERT INTO floor VALUES (0)",
)
_LABEL = "substr(ids, 1, 32)"
_LABEL_INDEX = f"CREATE INDEX IF NOT EXISTS batches_by_label ON batches ({_LABEL})"
"""It is no part of the format: a log is whole without it, and any release keeps it current."""
_ROW = "(?, ?, ?, ?, ?, nullif(?, 0), ?)"
_ROW_BYTES = 160
"""About what a row and its index entries take, beside the payload or the ids."""
_EVICT_AT_ONCE = 512
_PAGE_BYTES = 1 << 22
_ROWS_PER_QUERY = 512
_MAX_TREES = 3
_NEAR = stamp_at(600)
_SUBJECT_BYTES = 32

Cursor = tuple[int, bytes]
"""A stamp and an id, which together order all messages."""


def subject_of(scope: Scope, chat: bytes) -> bytes | None:
    """Chat payloads start with their chat's id, by which they are read."""
    return bytes([scope]) + chat[:_SUBJECT_BYTES] if KINDS[scope].filed_by_subject else None


class MessageLog:
    """Any method may raise `DatabaseError`, and has then changed nothing."""

    def __init__(self, path: Path | None, config: HistoryConfig, wall_clock: WallClock) -> None:
        self.is_on_disk = path is not None
        self._name = str(path or "the history")
        self._config = config
        self._wall_clock = wall_clock
        self._db = connect(path)
        try:
            with self._errors():
                self._db.execute("PRAGMA page_size = 8192")
                prepare(self._db, self._name, _VERSION, _SCHEMA)
                # Safe against a kill. A power cut may lose the last commits, which sync restores.
                self._db.execute("PRAGMA journal_mode = WAL")
                self._db.execute("PRAGMA synchronous = NORMAL")
                # Each checkpoint waits for the disk twice, so make one for every 32 MiB.
                self._db.execute("PRAGMA wal_autocheckpoint = 4096")
                self._db.execute(_LABEL_INDEX)
                self._evicted_below: int = self._one("SELECT position FROM floor")
                self.count: int = self._one("SELECT count(*) FROM messages")
                self._lasting_bytes = self._bytes_between(MAX_STAMP, MAX_STAMP)
                self.size_bytes = self._bytes_between(0, MAX_STAMP)
                self.last_row: int = self._one("SELECT coalesce(max(row), 0) FROM messages")
                self._latest: int = self._one("SELECT coalesce(max(stamp), -1) FROM messages")
                self._index = RowIndex()
                self._index.add(self._db.execute("SELECT row, id FROM messages"))
                self._trees: dict[int, MerkleTree] = {}
                self.tree(self.floor())
        except BaseException:
            self._db.close()
            raise

    def close(self) -> None:
        self._db.close()

    @property
    def lasting_share(self) -> float:
        """How full the quarter of the log is that messages which never expire may take."""
        return 4 * self._lasting_bytes / self._config.max_bytes

    def floor(self) -> int:
        aged = stamp_at(max(self._wall_clock() - self._config.retention, 0))
        return max(aged, self._evicted_below)

    def add(self, batch: Batch, *, trusted: bool) -> tuple[list[Message], list[Message]]:
        """Returns the messages that were stored, and those that are new but cannot be kept."""
        lasts, floor = KINDS[batch.scope].lasting, self.floor()
        is_full = lasts and self.lasting_share > 1
        with self._errors():
            # An id covers its stamp, so a message later than all here is new.
            known = self.has([m.id for m in batch.messages if m.stamp <= self._latest])
            new = list({m.id: m for m in batch.messages if m.id not in known}.values())
            kept = [m for m in new if not is_full and (lasts or m.stamp >= floor)]
            if kept:
                self._insert(batch, kept, trusted)
        return kept, [] if len(kept) == len(new) else [m for m in new if m not in kept]

    def has(self, ids: Sequence[bytes]) -> set[bytes]:
        rows = [row for id in ids for row in self._index.candidates(id)]
        return {id for id, _, _ in self._heads(rows)}.intersection(ids)

    def trim(self) -> bool:
        """Drop some of what is too old or too much. True if there may be more to drop."""
        excess, floor = self.size_bytes - self._config.max_bytes, self.floor()
        query = (
            "SELECT position, length(payload) FROM messages WHERE position < ? ORDER BY 1 LIMIT ?"
        )
        with self._errors():
            last = None
            rows = self._db.execute(query, (MAX_STAMP if excess > 0 else floor, _EVICT_AT_ONCE))
            for position, size in rows.fetchall():
                if position >= floor and excess <= 0:
                    break
                last, excess = position, excess - size - _ROW_BYTES
            if last is not None:
                self._evict_through(last)
        return last is not None

    def tree(self, since: int) -> MerkleTree:
        """Over the messages at or above `since`. It is good until the next call.

        Neighbours of another retention ask about another window, so a few trees are kept current,
        and the nearest is moved by the ids in between.
        """
        if not self._trees:  # At the start, or after a failed read.
            with self._errors():
                (tree := MerkleTree()).toggle(self._ids_between(since, MAX_STAMP))
            self._trees[since] = tree
        nearest = min(self._trees, key=lambda position: abs(position - since))
        tree = self._trees[nearest]
        if nearest != since:
            low, high = sorted((nearest, since))
            moves = high - low < _NEAR or len(self._trees) == _MAX_TREES
            with self._errors():
                ids = self._ids_between(low, high - 1)
                tree = self._trees.pop(nearest) if moves else tree.copy()
                tree.toggle(ids)
            self._trees[since] = tree
        return tree

    def under(self, node: int, leaves: Container[int], since: int) -> Iterator[tuple[bytes, int]]:
        """The ids and stamps in some leaves of one node of the tree."""
        heads = self._heads(self._index.under(node, leaves))
        return ((id, stamp) for id, stamp, position in heads if position >= since)

    def batches(self, ids: Iterable[bytes]) -> Iterator[Batch | None]:
        """For each id, its batch with that one message, or None if it is not here."""
        query = (
            "SELECT author, scope, sent, ids, signature, stamp, payload "
            "FROM messages JOIN batches ON number = batch WHERE row = ? AND id = ?"
        )
        with self._errors():
            for id in ids:
                batch = None
                for row in self._index.candidates(id):
                    if found := self._db.execute(query, (row, id)).fetchone():
                        author, scope, sent, signed, signature, stamp, payload = found
                        message = Message(payload, Id(author), Id(id), stamp)
                        batch = Batch(Id(author), Scope(scope), sent, (message,), signed, signature)
                yield batch

    def labelled(self, span: Span) -> Iterator[tuple[int, list[bytes]]]:
        """The batches that overlap a span, in order: each one's first number, and its ids.

        The log may lack some of their messages.
        """
        query = (
            f"SELECT ids FROM batches WHERE {_LABEL} >= ? AND {_LABEL} < ? "
            f"AND author = ? AND scope = ? ORDER BY {_LABEL}"
        )
        author, scope = split_run(span.run)
        low, high = (label_for(span.run, n) for n in (max(span.first - MAX_BATCH, 0), span.end))
        with self._errors(), closing(self._db.execute(query, (low, high, author, scope))) as rows:
            for (ids,) in rows:
                found = read_label(author, scope, ids)
                if found is not None and found.end > span.first:
                    yield found.first, split_ids(ids)[1:]

    def page(self, after: Cursor, subject: bytes | None = None) -> list[tuple[Message, bool]]:
        """The next messages in clock order, each with whether its author was trusted then."""
        order = "stamp" if subject else "m.position"
        query = (
            "SELECT payload, author, id, stamp, trusted FROM messages m JOIN batches "
            f"ON number = batch WHERE {'subject = ?' if subject else 'subject IS ?'} "
            f"AND ({order}, id) > (?, ?) AND +m.position >= ? ORDER BY {order}, id LIMIT 256"
        )
        rows = self._read(query, subject, *after, self.floor())
        return [
            (Message(payload, Id(author), Id(id), stamp), bool(trusted))
            for payload, author, id, stamp, trusted in rows
        ]

    def arrivals(self, after_row: int) -> list[tuple[int, Message]]:
        """The next plain messages by trusted authors, with their rows: the order of storing."""
        query = (
            "SELECT payload, author, id, stamp, recovered, row FROM messages CROSS JOIN batches "
            "ON number = batch WHERE row > ? AND subject IS NULL AND trusted ORDER BY row LIMIT 256"
        )
        return [
            (row, Message(payload, Id(author), Id(id), stamp, bool(recovered)))
            for payload, author, id, stamp, recovered, row in self._read(query, after_row)
        ]

    def id_before(self, row: int) -> bytes | None:
        """Of the last plain message at or before that row."""
        query = (
            "SELECT id FROM messages WHERE row <= ? AND subject IS NULL ORDER BY row DESC LIMIT 1"
        )
        return next((id for (id,) in self._read(query, row)), None)

    def row_of(self, id: bytes) -> int | None:
        rows = self._index.candidates(id)
        return next((row for row in rows if next(self._heads([row]))[0] == id), None)

    def _read(self, query: str, *arguments: object) -> list[Any]:
        """The first rows, up to a bound on their first column's bytes."""
        found, size = [], 0
        with self._errors():
            for row in self._db.execute(query, arguments):
                found.append(row)
                if (size := size + len(row[0])) > _PAGE_BYTES:
                    break
        return found

    def _insert(self, batch: Batch, messages: list[Message], trusted: bool) -> None:
        lasts = KINDS[batch.scope].lasting
        ids, stamps = [m.id for m in messages], [m.stamp for m in messages]
        positions = [MAX_STAMP] * len(ids) if lasts else stamps
        rows = range(self.last_row + 1, self.last_row + 1 + len(ids))
        payloads = [bytearray(m.payload) for m in messages]
        subjects: Sequence[object] = [0] * len(ids)
        if KINDS[batch.scope].filed_by_subject:
            subjects = [subject_of(batch.scope, m.payload) for m in messages]
        proof = (batch.author, batch.scope, batch.sent_ms, batch.ids, batch.signature)
        with transaction(self._db):
            number = self._db.execute(
                "INSERT INTO batches VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)",
                (max(positions), *proof, trusted, messages[0].catch_up),
            ).lastrowid
            # One statement, and no bytes or None: sqlite3 would seek an adapter for each of those.
            columns = rows, map(bytearray, ids), positions, stamps, [number] * len(ids), subjects
            self._db.execute(
                "INSERT INTO messages VALUES " + ",".join([_ROW] * len(ids)),
                [*itertools.chain.from_iterable(zip(*columns, payloads, strict=True))],
            )
        self.last_row, self._latest = rows[-1], max(self._latest, *stamps)
        self._index.add(zip(rows, ids, strict=True))
        size = len(batch.ids) + _ROW_BYTES * (1 + len(ids)) + sum(map(len, payloads))
        self.count += len(ids)
        self.size_bytes += size
        self._lasting_bytes += size if lasts else 0
        for since, tree in self._trees.items():
            tree.toggle([id for id, at in zip(ids, positions, strict=True) if at >= since])

    def _evict_through(self, last: int) -> None:
        query = "SELECT row, id, position FROM messages WHERE position <= ?"
        gone, size = self._db.execute(query, (last,)).fetchall(), self._bytes_between(0, last)
        with transaction(self._db):
            for table in ("messages", "batches"):
                self._db.execute(f"DELETE FROM {table} WHERE position <= ?", (last,))
            # Without a floor, what we dropped would be fetched and delivered again.
            self._db.execute("UPDATE floor SET position = max(position, ?)", (last + 1,))
        self._evicted_below = max(self._evicted_below, last + 1)
        self.count -= len(gone)
        self.size_bytes -= size
        for row, id, _ in gone:
            self._index.remove(row, id)
        for since, tree in self._trees.items():
            tree.toggle([id for _, id, position in gone if position >= since])

    def _heads(self, rows: Sequence[int]) -> Iterator[tuple[bytes, int, int]]:
        query = "SELECT id, stamp, position FROM messages WHERE row IN ({})"
        for at in range(0, len(rows), _ROWS_PER_QUERY):
            some = rows[at : at + _ROWS_PER_QUERY]
            with self._errors():
                found = self._db.execute(query.format(",".join("?" * len(some))), some).fetchall()
            yield from found

    def _ids_between(self, low: int, high: int) -> Iterator[bytes]:
        query = "SELECT id FROM messages WHERE position BETWEEN ? AND ?"
        return itertools.chain.from_iterable(self._db.execute(query, (low, high)))

    def _bytes_between(self, low: int, high: int) -> int:
        query = (
            f"SELECT total(length({{}}) + {_ROW_BYTES}) FROM {{}} WHERE position BETWEEN ? AND ?"
        )
        columns = (("payload", "messages"), ("ids", "batches"))
        return int(sum(self._one(query.format(*column), low, high) for column in columns))

    def _one(self, query: str, *arguments: object) -> Any:
        if (row := self._db.execute(query, arguments).fetchone()) is None:
            raise sqlite3.DataError("a row is missing")
        return row[0]

    def _errors(self) -> AbstractContextManager[None]:
        return database_errors(self._name, "move it away to start with an empty history")
