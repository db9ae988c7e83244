"""How much of a log each author takes, and whose messages go first when it is full."""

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
        self.lasting_bytes = 0
        self._trusts = trusts
        self._expiring: tuple[Counter[bytes], Counter[bytes]] = (Counter(), Counter())
        """By author: of the untrusted, and of the trusted."""
        self._lasting: Counter[bytes | None] = Counter()
        """Keys cost nothing to make, so all the untrusted count as the one author None."""

    def count(self, owner: Owner, size: int, *, lasts: bool) -> None:
        """`size` is negative for what goes."""
        self.total_bytes += size
        if lasts:
            self.lasting_bytes += size
            self._lasting[key := _pooled(owner)] += size
            if not self._lasting[key]:
                del self._lasting[key]
        else:
            table = self._expiring[owner.was_trusted]
            table[owner.author] += size
            if not table[owner.author]:
                del table[owner.author]

    def lasting_bytes_of(self, owner: Owner) -> int:
        return self._lasting[_pooled(owner)]

    def first_to_go(self) -> Owner | None:
        """The heaviest author that we do not trust, or else the heaviest of all."""
        untrusted, trusted = self._expiring
        for author, _ in untrusted.most_common():
            if not self._trusts(author):
                return Owner(author, False)
        weights = trusted + untrusted if untrusted else trusted
        for author, _ in weights.most_common(1):
            return Owner(author, author not in untrusted)
        return None


def _pooled(owner: Owner) -> bytes | None:
    return owner.author if owner.was_trusted else None
