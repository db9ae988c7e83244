"""How much of a log each author takes, and whose messages go first when it is full."""

import heapq
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple


class Owner(NamedTuple):
    author: bytes
    was_trusted: bool
    """At the time of storing. What was trusted then stays so."""


class Shares:
    def __init__(self, trusts: Callable[[bytes], bool]) -> None:
        self.total_bytes = 0
        self.lasting_count = 0
        self._trusts = trusts
        self._expiring: Counter[Owner] = Counter()
        self._ranks: list[tuple[bool, int, Owner]] = []
        """A heap, since there may be an author for each message. It has outdated entries too."""
        self._unranked: dict[Owner, None] = {}
        self._lasting: Counter[bytes | None] = Counter()
        """Keys cost nothing to make, so all the untrusted count as the one author None."""

    def count(self, owner: Owner, size: int, *, lasts: bool) -> None:
        """`size` is negative for what goes."""
        self.total_bytes += size
        if not lasts:
            self._expiring[owner] += size
            self._unranked[owner] = None
            if not self._expiring[owner]:
                del self._expiring[owner], self._unranked[owner]

    def count_lasting(self, owner: Owner, messages: int) -> None:
        self.lasting_count += messages
        self._lasting[key := _pooled(owner)] += messages
        if not self._lasting[key]:
            del self._lasting[key]

    def lasting_count_of(self, owner: Owner) -> int:
        return self._lasting[_pooled(owner)]

    def is_trusted(self, owner: Owner) -> bool:
        return owner.was_trusted or self._trusts(owner.author)

    def first_to_go(self) -> Owner | None:
        """The heaviest author that we do not trust, or else the heaviest of all."""
        ranks = self._ranks
        if len(ranks) > 2 * len(self._expiring):
            ranks.clear()
            self._unranked = dict.fromkeys(self._expiring)
        for owner in self._unranked:
            heapq.heappush(ranks, self._rank(owner))
        self._unranked.clear()
        while ranks:
            _, size, owner = ranks[0]
            if -size != self._expiring[owner]:
                heapq.heappop(ranks)
            elif ranks[0] != (rank := self._rank(owner)):  # Our trust in it has changed.
                heapq.heapreplace(ranks, rank)
            else:
                return owner
        return None

    def _rank(self, owner: Owner) -> tuple[bool, int, Owner]:
        return self.is_trusted(owner), -self._expiring[owner], owner


def _pooled(owner: Owner) -> bytes | None:
    return owner.author if owner.was_trusted else None
