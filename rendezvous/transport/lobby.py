"""A bounded pool for callers that have not yet shown a right to be here."""

from collections import Counter
from typing import Generic, TypeVar

from ..peers import is_ip, subnet

_Caller = TypeVar("_Caller")


class Lobby(Generic[_Caller]):
    """A newcomer always gets in, and pushes out the oldest caller from the most crowded source.

    So those who press from a few addresses push out only each other.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._sources: dict[_Caller, tuple[str, str]] = {}
        """Each caller's subnet and host, oldest first."""

    def __len__(self) -> int:
        return len(self._sources)

    def __contains__(self, caller: _Caller) -> bool:
        return caller in self._sources

    def enter(self, caller: _Caller, address: str) -> _Caller | None:
        """Returns the caller that had to make room, if any. `address` may be a relay's URL."""
        sources, host = self._sources, address.rpartition(":")[0].strip("[]")
        sources[caller] = (subnet(host), host) if is_ip(host) else (address, address)
        if len(sources) <= self._size:
            return None
        subnets, hosts = Counter(net for net, _ in sources.values()), Counter(sources.values())
        loser = max(sources, key=lambda each: (subnets[sources[each][0]], hosts[sources[each]]))
        del sources[loser]
        return loser

    def leave(self, caller: _Caller) -> None:
        self._sources.pop(caller, None)
