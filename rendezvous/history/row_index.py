"""Finds a message's row from its id, in 12 bytes of memory for each.

Ids are random, so an index of them in SQLite makes a commit rewrite a page for every message.
This one is built when the log opens. It keeps only the start of an id, and so names candidates.
"""

from array import array
from collections.abc import Container, Iterable

from .merkle import FANOUT

_MARK_BYTES = 4


class RowIndex:
    def __init__(self) -> None:
        self._marks = [bytearray() for _ in range(FANOUT)]
        """By an id's first byte: its next four, joined. The first of those is its leaf."""
        self._rows = [array("q") for _ in range(FANOUT)]

    def add(self, entries: Iterable[tuple[int, bytes]]) -> None:
        marks, rows, mark = self._marks, self._rows, slice(1, 1 + _MARK_BYTES)
        for row, id in entries:
            marks[node := id[0]] += id[mark]
            rows[node].append(row)

    def remove(self, row: int, id: bytes) -> None:
        at = self._rows[id[0]].index(row)
        del self._rows[id[0]][at], self._marks[id[0]][at * _MARK_BYTES : (at + 1) * _MARK_BYTES]

    def candidates(self, id: bytes) -> list[int]:
        marks, mark, found, at = self._marks[id[0]], id[1 : 1 + _MARK_BYTES], [], -1
        while (at := marks.find(mark, at + 1)) >= 0:
            if not at % _MARK_BYTES:
                found.append(self._rows[id[0]][at // _MARK_BYTES])
        return found

    def under(self, node: int, leaves: Container[int]) -> list[int]:
        entries = zip(self._marks[node][::_MARK_BYTES], self._rows[node], strict=True)
        return [row for leaf, row in entries if leaf in leaves]
