"""What a full log has dropped, so that it is not fetched and delivered again.

An author whose oldest messages were dropped has a floor, below which the log takes none of theirs.
When there are too many floors, the oldest pass into two shared ones: that of all trusted authors,
and that of all the others.
"""

from collections.abc import Callable

_MAX_FLOORS = 4096
_EVERYONE = {True: b"trusted", False: b"untrusted"}
"""In place of an author, these name the two shared floors."""


class Floors(dict[bytes, int]):
    """Each author's floor, with the one that was raised longest ago first."""

    def __init__(self, trusts: Callable[[bytes], bool]) -> None:
        self._trusts = trusts

    def of(self, author: bytes, *, trusted: bool) -> int:
        return max(self.get(author, 0), self.get(_EVERYONE[trusted], 0))

    def plan(self, author: bytes, position: int, now: int) -> tuple[dict[bytes, int], list[bytes]]:
        """The floors to raise and to forget, so that an author's is at least `position`.

        Nothing changes until `apply`, since the log's write of them may fail.
        """
        raised = {author: max(self.get(author, 0), position)}
        if len(self) < _MAX_FLOORS or author in self:
            return raised, []
        oldest = next(key for key in self if key not in _EVERYONE.values())
        shared = _EVERYONE[self._trusts(oldest)]
        raised[shared] = max(self.get(shared, 0), min(self[oldest], now))
        return raised, [oldest]

    def apply(self, raised: dict[bytes, int], forgotten: list[bytes]) -> None:
        for key in (*raised, *forgotten):
            self.pop(key, None)
        self.update(raised)
