"""Digests of ranges of a log, which two nodes compare to find where their logs differ.

A message's key is its position and its id, in 80 hex digits. A range is all keys with one prefix.
The digest of a small range is the hash of its ids. A larger range is split at the first digit in
which its keys differ, and its digest is the hash of its parts' digests. So a digest depends only
on the set of messages, and two sets cannot be made to share one.

New messages have the highest keys, so they outdate few of the digests that are kept.
"""

import bisect
import itertools
import operator
import sqlite3
from typing import NamedTuple

from blake3 import blake3

from ..messages.stamps import MAX_STAMP

DIGEST_BYTES = 32
KEY_DIGITS = 80
MAX_SMALL = 64
"""Listing this many costs 3 kB, which is a third of a second on the slowest link that we serve."""

IN_RANGE = "(m.position, id) BETWEEN (?, ?) AND (?, ?)"
"""A condition on the table `messages m`, for the four values that `bounds` gives."""

_ID_BITS = 256
_LAST_KEY = (MAX_STAMP + 1 << _ID_BITS) - 1
_MAX_CHANGES = 256


class Summary(NamedTuple):
    digest: bytes
    parts: list[tuple[str, bytes]] | None
    """Each one's prefix and digest, without the empty ones. None for a small range."""


def _hash(kind: bytes, items: list[bytes]) -> bytes:
    return blake3(kind + b"".join(items)).digest()


_EMPTY = _hash(b"\0", [])


def _key(position: int, id: bytes) -> int:
    return position << _ID_BITS | int.from_bytes(id)


def _span(prefix: str) -> tuple[int, int]:
    return int(prefix.ljust(KEY_DIGITS, "0"), 16), int(prefix.ljust(KEY_DIGITS, "f"), 16)


def bounds(prefix: str, since: int) -> tuple[int, bytes, int, bytes]:
    """The first and the last position and id of a range, from position `since` on."""
    low, high = _span(prefix)
    low, high = max(low, since << _ID_BITS), min(high, _LAST_KEY)
    if low > high:
        low, high = 1, 0
    mask = (1 << _ID_BITS) - 1
    return low >> _ID_BITS, (low & mask).to_bytes(32), high >> _ID_BITS, (high & mask).to_bytes(32)


class Digests:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._db = database
        self._kept: dict[str, tuple[int, int, Summary]] = {}
        """Of large ranges: the lowest and the highest key that each could hold, and its summary."""
        self._changes: list[tuple[int, int]] = []

    def outdate(self, first: tuple[int, bytes], last: tuple[int, bytes]) -> None:
        """Messages between these two positions and ids were added or removed."""
        self._changes.append((_key(*first), _key(*last)))
        if len(self._changes) > _MAX_CHANGES:
            self._changes = _merged(self._changes, _MAX_CHANGES // 8)

    def of(self, prefix: str, since: int) -> Summary:
        if self._changes:
            self._forget(_merged(self._changes, _MAX_CHANGES))
            self._changes.clear()
        return self._summarise(prefix, since, is_ours=False)

    def _forget(self, changes: list[tuple[int, int]]) -> None:
        for prefix, (low, high, _) in list(self._kept.items()):
            at = bisect.bisect_left(changes, low, key=operator.itemgetter(1))
            if at < len(changes) and changes[at][0] <= high:
                del self._kept[prefix]

    def _summarise(self, prefix: str, since: int, *, is_ours: bool) -> Summary:
        """Only the ranges of our own splits are kept, since a peer may name any."""
        low, high = _span(prefix)
        is_whole = low >= since << _ID_BITS
        if is_whole and prefix in self._kept:
            return self._kept[prefix][2]
        query = f"SELECT position, id FROM messages m WHERE {IN_RANGE} ORDER BY "
        limits = bounds(prefix, since)
        rows = self._db.execute(query + f"1, 2 LIMIT {MAX_SMALL + 1}", limits).fetchall()
        if len(rows) <= MAX_SMALL:
            return Summary(_hash(b"\0", [id for _, id in rows]), None)
        last = self._db.execute(query + "1 DESC, 2 DESC LIMIT 1", limits).fetchone()
        lowest, highest = _key(*rows[0]), _key(*last)
        shift = ((lowest ^ highest).bit_length() - 1) // 4 * 4
        digits = KEY_DIGITS - shift // 4
        parts = []
        for start in range(lowest >> shift, (highest >> shift) + 1):
            digest = self._summarise(part := f"{start:0{digits}x}", since, is_ours=True).digest
            if digest != _EMPTY:
                parts.append((part, digest))
        summary = Summary(_hash(b"\1", [digest for _, digest in parts]), parts)
        if is_whole and is_ours:
            self._kept[prefix] = (low, high, summary)
        return summary


def _merged(spans: list[tuple[int, int]], limit: int) -> list[tuple[int, int]]:
    """At most `limit` spans in order that cover these. The widest gaps stay."""
    spans = sorted(spans)
    reached = list(itertools.accumulate((high for _, high in spans), max))
    gaps = sorted((spans[at][0] - reached[at - 1], at) for at in range(1, len(spans)))
    starts = [0, *sorted(at for width, at in gaps[1 - limit :] if width > 0), len(spans)]
    return [(spans[start][0], reached[end - 1]) for start, end in itertools.pairwise(starts)]
