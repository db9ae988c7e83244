"""When a node answers on the public DHT, and how much. Synchronous: the time is passed in."""

import math

from ..peers import Reach, reach, subnet
from .storage import Expiring

_TOTAL_BYTES_PER_SECOND = 8000
"""libtorrent's default for its whole DHT."""
_SUBNET_BYTES_PER_SECOND = 1000
"""About one full answer to a get. No one victim of forged queries can be sent more."""
_BURST_SECONDS = 10.0
_MAX_SUBNETS = 8192
"""More than the total quota can answer while an account lasts, so none is forgotten early."""

_MAPPING_SECONDS = 600.0
"""A NAT or a firewall lets a host answer us for this long: twice what RFC 4787 recommends."""
_MAX_CONTACTED = 16384
_PROOF_SECONDS = 900.0
"""BEP 5's time for which a node that has answered counts as good."""
_TRIAL_EVERY_SECONDS = 7200.0


class _Account:
    """A leaky bucket, as the time at which it will be empty."""

    def __init__(self, bytes_per_second: int) -> None:
        self._rate = bytes_per_second
        self._clear_at = -math.inf

    def has_room(self, now: float) -> bool:
        return self._clear_at < now + _BURST_SECONDS

    def charge(self, size: int, now: float) -> None:
        self._clear_at = max(self._clear_at, now) + size / self._rate


class Quota:
    """Bounds the bytes of our answers, which are up to 12 times those of a forged query."""

    def __init__(self) -> None:
        self._total = _Account(_TOTAL_BYTES_PER_SECOND)
        self._subnets = Expiring[str, _Account](_MAX_SUBNETS, 2 * _BURST_SECONDS)

    def allows(self, host: str, now: float) -> bool:
        account = self._subnets.get(subnet(host), now)
        return self._total.has_room(now) and (account is None or account.has_room(now))

    def charge(self, host: str, size: int, now: float) -> None:
        account = self._subnets.get(subnet(host), now) or _Account(_SUBNET_BYTES_PER_SECOND)
        account.charge(size, now)
        self._subnets.put(subnet(host), account, now)
        self._total.charge(size, now)


class Reachability:
    """Whether strangers can reach us. A node that they cannot reach only clutters their tables.

    The proof is a query from a public host to which we have sent nothing lately. Nobody asks a
    read-only node, so a probe that comes back from our own external address starts a trial. The
    probe is no proof, since a firewall that stops strangers lets our own packets through.
    """

    def __init__(self, probe_id: bytes) -> None:
        self.probe_id = probe_id
        """The transaction id by which we know our own probe."""
        self._contacted = Expiring[str, bool](_MAX_CONTACTED, _MAPPING_SECONDS)
        self._until = -math.inf
        self._next_trial_at = -math.inf

    def holds(self, now: float) -> bool:
        return now < self._until

    def wants_probe(self, now: float) -> bool:
        return not self.holds(now) and now >= self._next_trial_at

    def note_sent(self, host: str, now: float) -> None:
        self._contacted.put(host, True, now)

    def note_query(self, transaction: bytes, host: str, now: float) -> None:
        if transaction == self.probe_id:
            if self.wants_probe(now):
                self._until = now + _PROOF_SECONDS
                self._next_trial_at = now + _TRIAL_EVERY_SECONDS
        elif not self._contacted.get(host, now) and reach(host) is Reach.WORLD:
            self._until = now + _PROOF_SECONDS
