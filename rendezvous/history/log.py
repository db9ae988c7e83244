"""One topic's messages in SQLite, with the proofs that let others verify them.

Each write is one transaction, made before the message is delivered. A message's position is its
stamp, or the highest stamp if it never expires. The log shows what is at or above its floor, which
follows the clock and is not stored.

A full log drops the oldest messages of one author. `shares.py` chooses the author, and `floors.py`
keeps those messages from coming back.
"""

import itertools
import sqlite3
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

from .._base.clock import WallClock
from .._base.database import DatabaseError, connect, database_errors, prepare, transaction
from ..events import Message
from ..messages.batch import MAX_BATCH, Batch
from ..messages.kinds import KINDS, Scope
from ..messages.numbering import Span, label_for, read_label, split_ids, split_run
from ..messages.stamps import MAX_STAMP, stamp_at
from ..peers import Id
from .digests import IN_RANGE, Digests, Summary, bounds
from .floors import Floors
from .merkle import Trees
from .row_index import RowIndex
from .schema import LABEL, MIGRATIONS, SCHEMA, VERSION
from .settings import HistoryConfig
from .shares import Owner, Shares

ROW_BYTES = 160
"""About what a row and its index entries take, beside the payload or the ids."""

_ROW = "(?, ?, ?, ?, ?, nullif(?, 0), ?)"
_JOINED = "messages m CROSS JOIN batches ON number = batch"
_DOOMED = "SELECT m.position, id, row, length(payload), author, trusted, number"
_OF_BATCH = f"row BETWEEN first_row AND first_row + {MAX_BATCH} AND batch = number"
_DROP_AT_ONCE = 512
_SLACK_SHARE = 1 / 64
"""A full log drops this much more than it must, so that few of its writes have to drop any."""
_PAGE_BYTES = 1 << 22
_ROWS_PER_QUERY = 512
_SUBJECT_BYTES = 32

Cursor = tuple[int, bytes]
"""A stamp and an id, which together order all messages."""


def subject_of(scope: Scope, chat: bytes) -> bytes | None:
    """Chat payloads start with their chat's id, by which they are read."""
    return bytes([scope]) + chat[:_SUBJECT_BYTES] if KINDS[scope].filed_by_subject else None


class _Doomed(NamedTuple):
    position: int
    id: bytes
    row: int
    size: int
    author: bytes
    was_trusted: int
    batch: int


class MessageLog:
    """Any method may raise `DatabaseError`, and has then changed nothing."""

    def __init__(
        self,
        path: Path | None,
        config: HistoryConfig,
        wall_clock: WallClock,
        trusts: Callable[[bytes], bool] = lambda author: False,
        own_id: bytes = b"",
    ) -> None:
        self.is_on_disk = path is not None
        self.config = config
        self.shares = Shares(trusts)
        self.floors = Floors(trusts)
        self.trees = Trees(self._ids_between)
        self._name = str(path or "the history")
        self._wall_clock = wall_clock
        self._db = connect(path)
        self._digests = Digests(self._db)
        self._index = RowIndex()
        try:
            with self._errors():
                self._db.execute("PRAGMA page_size = 8192")
                prepare(self._db, self._name, VERSION, SCHEMA, MIGRATIONS)
                # Safe against a kill. A power cut may lose the last commits, which sync restores.
                self._db.execute("PRAGMA journal_mode = WAL")
                self._db.execute("PRAGMA synchronous = NORMAL")
                # Each checkpoint waits for the disk twice, so make one for every 32 MiB.
                self._db.execute("PRAGMA wal_autocheckpoint = 4096")
                # Release 0.1.0 in strict mode stored its own messages as untrusted.
                self._db.execute(
                    "UPDATE batches SET trusted = 1 WHERE author = ? AND trusted = 0", [own_id]
                )
                self._load()
        except BaseException:
            self._db.close()
            raise

    def _load(self) -> None:
        run = self._db.execute
        self.count: int = self._one("SELECT count(*) FROM messages")
        self.last_row: int = self._one("SELECT coalesce(max(row), 0) FROM messages")
        self.latest: int = self._one("SELECT coalesce(max(stamp), -1) FROM messages")
        self.expired_below: int = self._one("SELECT expired_below FROM marks")
        """What we have dropped for its age is below this. A wrong clock can let it in again."""
        self.is_sifted = bool(self._one("SELECT is_sifted FROM marks"))
        """Whether every group change here was verified. Version 1 stored any."""
        self.floors.update(run("SELECT author, position FROM floors ORDER BY 2"))
        for column, table in (("payload", _JOINED), ("ids", "batches m")):
            for author, was_trusted, lasts, size in run(
                f"SELECT author, trusted, m.position = {MAX_STAMP}, "
                f"sum(length({column}) + {ROW_BYTES}) FROM {table} GROUP BY 1, 2, 3"
            ):
                self.shares.count(Owner(author, bool(was_trusted)), size, lasts=lasts)
        query = (
            f"SELECT author, trusted, count(*) FROM {_JOINED} WHERE m.position = ? GROUP BY 1, 2"
        )
        for author, was_trusted, count in run(query, [MAX_STAMP]):
            self.shares.count_lasting(Owner(author, bool(was_trusted)), count)
        self._index.add(run("SELECT row, id FROM messages"))
        self._digests.of("", self.floor())

    def close(self) -> None:
        self._db.close()

    @property
    def size_bytes(self) -> int:
        return self.shares.total_bytes

    def floor(self, now: float | None = None) -> int:
        now = self._wall_clock() if now is None else now
        return stamp_at(max(now - self.config.retention, 0))

    def add(self, batch: Batch, *, trusted: bool) -> tuple[list[Message], list[Message]]:
        """Returns the messages that were stored, and those that are new but too old to keep."""
        floor = max(self.floor(), self.floors.of(batch.author, trusted=trusted))
        lasts = KINDS[batch.scope].lasting
        with self._errors():
            # An id covers its stamp, so a message later than all here is new.
            known = self.has([m.id for m in batch.messages if m.stamp <= self.latest])
            new = list({m.id: m for m in batch.messages if m.id not in known}.values())
            kept = [m for m in new if lasts or floor <= m.stamp < MAX_STAMP]
            if kept:
                self._insert(batch, kept, trusted)
        with suppress(DatabaseError):  # The batch is stored, and `trim` will meet the same error.
            while self.size_bytes > self.config.max_bytes and self._make_room():
                pass
        return kept, [] if len(kept) == len(new) else [m for m in new if m not in kept]

    def has(self, ids: Sequence[bytes]) -> set[bytes]:
        rows = [row for id in ids for row in self._index.candidates(id)]
        return {id for id, _, _ in self._heads(rows)}.intersection(ids)

    def remove(self, ids: Iterable[bytes]) -> None:
        with self._errors():
            query = f"{_DOOMED} FROM {_JOINED} WHERE row = ? AND id = ?"
            rows = ((row, id) for id in ids for row in self._index.candidates(id))
            self._drop([_Doomed(*found) for key in rows for found in self._db.execute(query, key)])

    def trim(self, now: float | None = None) -> bool:
        """Drop some of what is too much, or too old at `now`. True if there may be more."""
        query = f"{_DOOMED} FROM {_JOINED} WHERE m.position < ? ORDER BY 1 LIMIT {_DROP_AT_ONCE}"
        with self._errors():
            if aged := [*map(_Doomed._make, self._db.execute(query, [self.floor(now)]))]:
                mark = max(self.expired_below, aged[-1].position + 1)
                self._drop(aged, ("UPDATE marks SET expired_below = ?", [mark]))
                self.expired_below = mark
                return True
        return self.size_bytes > self.config.max_bytes and self._make_room()

    def summary(self, prefix: str, since: int) -> Summary:
        with self._errors():
            return self._digests.of(prefix, since)

    def listing(self, prefix: str, since: int) -> list[tuple[int, int, bytes, bytes]]:
        """The position, stamp, id and author of each message in a small range."""
        query = (
            f"SELECT m.position, stamp, id, author FROM {_JOINED} WHERE {IN_RANGE} ORDER BY 1, 3"
        )
        with self._errors():
            return self._db.execute(query, bounds(prefix, since)).fetchall()

    def under(self, node: int, leaves: Container[int], since: int) -> Iterator[tuple[bytes, int]]:
        """The ids and stamps in some leaves of one node of a Merkle tree."""
        heads = self._heads(self._index.under(node, leaves))
        return ((id, stamp) for id, stamp, position in heads if position >= since)

    def lasting(self) -> list[tuple[bytes, bytes]]:
        """The ids and payloads of what never expires."""
        query = "SELECT id, payload FROM messages WHERE position = ? ORDER BY row"
        with self._errors():
            return self._db.execute(query, [MAX_STAMP]).fetchall()

    def mark_sifted(self) -> None:
        with self._errors():
            self._db.execute("UPDATE marks SET is_sifted = 1")
        self.is_sifted = True

    def unread(self) -> list[bytes]:
        """The ids of the messages that the program has yet to read."""
        with self._errors():
            return [id for (id,) in self._db.execute("SELECT id FROM unread ORDER BY rowid")]

    def set_unread(self, ids: Sequence[bytes]) -> None:
        if ids or self.unread():
            with self._errors(), transaction(self._db):
                self._db.execute("DELETE FROM unread")
                self._db.executemany("INSERT INTO unread VALUES (?)", [[id] for id in ids])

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
        # The plus keeps SQLite from using the index by author, which reads all their batches.
        query = (
            f"SELECT ids FROM batches WHERE {LABEL} >= ? AND {LABEL} < ? "
            f"AND +author = ? AND scope = ? ORDER BY {LABEL}"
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

    def cursor_before_last(self, count: int) -> Cursor:
        """The place after which `page` gives only the newest `count` plain messages."""
        query = (
            "SELECT id, position FROM messages WHERE subject IS NULL "
            "ORDER BY position DESC, id DESC LIMIT 1 OFFSET ?"
        )
        return next(((position, id) for id, position in self._read(query, count)), (0, b""))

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
                "INSERT INTO batches VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                (max(positions), *proof, trusted, messages[0].catch_up, rows[0]),
            ).lastrowid
            # One statement, and no bytes or None: sqlite3 would seek an adapter for each of those.
            columns = rows, map(bytearray, ids), positions, stamps, [number] * len(ids), subjects
            self._db.execute(
                "INSERT INTO messages VALUES " + ",".join([_ROW] * len(ids)),
                [*itertools.chain.from_iterable(zip(*columns, payloads, strict=True))],
            )
        self.last_row, self.latest = rows[-1], max(self.latest, *stamps)
        self._index.add(zip(rows, ids, strict=True))
        size = len(batch.ids) + ROW_BYTES * (1 + len(ids)) + sum(map(len, payloads))
        self.count += len(ids)
        self.shares.count(owner := Owner(batch.author, trusted), size, lasts=lasts)
        if lasts:
            self.shares.count_lasting(owner, len(ids))
        self._changed(list(zip(positions, ids, strict=True)))

    def _make_room(self) -> bool:
        """Drop the oldest batches of one author. False if there is nothing to drop."""
        if (owner := self.shares.first_to_go()) is None:
            return False
        query = (
            f"{_DOOMED} FROM batches b CROSS JOIN messages m ON {_OF_BATCH} WHERE author = ? "
            f"AND trusted = ? AND b.position < {MAX_STAMP} ORDER BY b.position "
            f"LIMIT {_DROP_AT_ONCE}"
        )
        doomed, left = list[_Doomed](), self.config.max_bytes * _SLACK_SHARE
        with self._errors():
            with closing(self._db.execute(query, owner)) as rows:
                for each in map(_Doomed._make, rows):
                    doomed.append(each)
                    if (left := left - each.size - ROW_BYTES) <= 0:
                        break
            if not doomed:
                return False
            above, now = max(doomed).position + 1, stamp_at(self._wall_clock())
            raised, forgotten = self.floors.plan(owner.author, above, now)
            self._drop(
                doomed,
                *(("REPLACE INTO floors VALUES (?, ?)", item) for item in raised.items()),
                *(("DELETE FROM floors WHERE author = ?", [key]) for key in forgotten),
            )
        self.floors.apply(raised, forgotten)
        return True

    def _drop(self, doomed: list[_Doomed], *statements: tuple[str, Sequence[object]]) -> None:
        """Remove messages, and the batches that they leave empty, along with the statements."""
        if not doomed:
            return
        query = (
            "SELECT length(ids) FROM batches WHERE number = ? "
            f"AND NOT EXISTS (SELECT 1 FROM messages WHERE {_OF_BATCH})"
        )
        sizes = [(each, each.size) for each in doomed]
        with transaction(self._db):
            self._db.executemany("DELETE FROM messages WHERE row = ?", [[d.row] for d in doomed])
            for number, each in {each.batch: each for each in doomed}.items():
                for (size,) in self._db.execute(query, [number]).fetchall():
                    self._db.execute("DELETE FROM batches WHERE number = ?", [number])
                    sizes.append((each, size))
            for statement in statements:
                self._db.execute(*statement)
        self.count -= len(doomed)
        for each, size in sizes:
            owner = Owner(each.author, bool(each.was_trusted))
            self.shares.count(owner, -size - ROW_BYTES, lasts=each.position == MAX_STAMP)
        for each in doomed:
            self._index.remove(each.row, each.id)
            if each.position == MAX_STAMP:
                self.shares.count_lasting(Owner(each.author, bool(each.was_trusted)), -1)
        self._changed([(each.position, each.id) for each in doomed])

    def _changed(self, keys: list[tuple[int, bytes]]) -> None:
        self._digests.outdate(min(keys), max(keys))
        self.trees.toggle(keys)

    def _heads(self, rows: Sequence[int]) -> Iterator[tuple[bytes, int, int]]:
        query = "SELECT id, stamp, position FROM messages WHERE row IN ({})"
        for at in range(0, len(rows), _ROWS_PER_QUERY):
            some = rows[at : at + _ROWS_PER_QUERY]
            with self._errors():
                found = self._db.execute(query.format(",".join("?" * len(some))), some).fetchall()
            yield from found

    def _ids_between(self, low: int, high: int) -> list[bytes]:
        query = "SELECT id FROM messages WHERE position BETWEEN ? AND ?"
        with self._errors():
            return [id for (id,) in self._db.execute(query, (low, high))]

    def _one(self, query: str, *arguments: object) -> Any:
        if (row := self._db.execute(query, arguments).fetchone()) is None:
            raise sqlite3.DataError("a row is missing")
        return row[0]

    def _errors(self) -> AbstractContextManager[None]:
        return database_errors(self._name, "move it away to start with an empty history")
