"""The latest entry of each member, and whether that member is listed.

A member is listed from its entry on, until one of these:

- It leaves, which a later entry says.
- It is suspected, and signs no later entry in time. Each node counts that time for itself, so
  nobody can take a member off another's list without giving it the chance to answer.
- It is absent from a roll call. That is not passed on, and being heard of again undoes it.

The entries of those that are down stay for a while, so that a stale copy cannot bring them back.
"""

import enum
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from blake3 import blake3

from .words import Entry

MAX_MEMBERS = 10_000
BUCKETS = 64
SUSPICION_SECONDS = 5.5
"""A suspicion and its answer each cross a swarm of 1,000 in about 1.5 s."""

LEFT, LOST, RESTARTED = "left", "lost", "restarted"

_MAX_DOWN = 4096


@dataclass(slots=True, eq=False)
class Row:
    entry: Entry
    suspicion: bytes = b""
    is_listed: bool = False

    @property
    def rank(self) -> tuple[int, bytes, bool]:
        return self.entry.version, self.entry.token, bool(self.suspicion)

    @property
    def is_absent(self) -> bool:
        return not (self.is_listed or self.suspicion or self.entry.has_left)


class Outcome(enum.Enum):
    NOTHING = enum.auto()
    NEWS = enum.auto()
    URGENT_NEWS = enum.auto()
    """It starts or stops a clock, or ends a membership."""


class Roster:
    def __init__(self, is_preferred: Callable[[bytes], bool]) -> None:
        """In a full list, a member that `is_preferred` takes the place of one that is not."""
        self.rows: dict[bytes, Row] = {}
        self.changes: list[tuple[bytes, str | None]] = []
        """For the owner to take: each id, with the reason if it went down."""
        self.refused = 0
        self._is_preferred = is_preferred
        self._down: dict[bytes, None] = {}
        self._expiries: dict[bytes, float] = {}
        """Of the suspicions of listed members, in order."""
        self._buckets: list[dict[bytes, Row]] = [{} for _ in range(BUCKETS)]
        self._digests: list[bytes | None] = [None] * BUCKETS

    def __len__(self) -> int:
        return len(self.rows) - len(self._down)

    @property
    def deadline(self) -> float:
        return next(iter(self._expiries.values()), math.inf)

    @property
    def suspects(self) -> Iterable[bytes]:
        """The listed members that have yet to answer a suspicion."""
        return self._expiries.keys()

    def with_token(self, token: bytes) -> Row | None:
        return self._buckets[token[0] % BUCKETS].get(token)

    def tokens(self, bucket: int) -> Iterator[bytes]:
        return (token for token, row in self._buckets[bucket].items() if row.is_listed)

    def digests(self) -> list[bytes]:
        """Of the listed entries in each bucket."""
        digests = [
            digest or blake3(b"".join(sorted(self.tokens(bucket)))).digest()
            for bucket, digest in enumerate(self._digests)
        ]
        self._digests[:] = digests
        return digests

    def take(self, new: Row, now: float) -> Outcome:
        """Keep a row if it is later than ours."""
        entry, id = new.entry, new.entry.member.id
        old = self.rows.get(id)
        if old is not None and new.rank <= old.rank:
            return Outcome.NOTHING
        was_listed = old is not None and old.is_listed
        if was_listed and old and old.entry.started != entry.started and not entry.has_left:
            was_listed = False
            self.changes.append((id, LOST if new.suspicion else RESTARTED))
        new.is_listed = not entry.has_left and (was_listed or not new.suspicion)
        if new.is_listed and not (old and old.is_listed) and not self._make_room(id):
            self.refused += 1
            return Outcome.NOTHING
        self._put(new)
        if new.is_listed and new.suspicion:
            self._expiries[id] = now + SUSPICION_SECONDS
        if new.is_listed or was_listed:
            self.changes.append((id, None if new.is_listed else LEFT))
        if old is None:  # The end of a member that we never knew could circle for ever.
            return Outcome.NEWS if new.is_listed else Outcome.NOTHING
        is_urgent = entry.has_left or new.suspicion or old.suspicion
        return Outcome.URGENT_NEWS if is_urgent else Outcome.NEWS

    def set_listed(self, id: bytes, is_listed: bool) -> None:
        row = self.rows[id]
        if row.is_listed != is_listed and (not is_listed or self._make_room(id)):
            row.is_listed = is_listed
            self._put(row)
            self.changes.append((id, None if is_listed else LOST))

    def tick(self, now: float) -> None:
        while self.deadline <= now:
            self.set_listed(next(iter(self._expiries)), False)

    def postpone(self, until: float) -> None:
        self._expiries = {id: max(at, until) for id, at in self._expiries.items()}

    def _make_room(self, id: bytes) -> bool:
        if len(self) >= MAX_MEMBERS and self._is_preferred(id):
            for other, row in self.rows.items():
                if row.is_listed and not self._is_preferred(other):
                    self.set_listed(other, False)
                    break
        return len(self) < MAX_MEMBERS

    def _put(self, row: Row) -> None:
        id, token = row.entry.member.id, row.entry.token
        self._remove(id)
        self.rows[id] = self._buckets[token[0] % BUCKETS][token] = row
        self._digests[token[0] % BUCKETS] = None
        if not row.is_listed:
            self._down[id] = None
            if len(self._down) > _MAX_DOWN:
                self._remove(next(iter(self._down)))

    def _remove(self, id: bytes) -> None:
        if (row := self.rows.pop(id, None)) is not None:
            token = row.entry.token
            self._buckets[token[0] % BUCKETS].pop(token, None)
            self._digests[token[0] % BUCKETS] = None
            self._down.pop(id, None)
            self._expiries.pop(id, None)
