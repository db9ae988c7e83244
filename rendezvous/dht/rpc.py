"""Queries in flight: matching replies, timing them, and pacing what each node is sent."""

import bisect
import math
import socket
from collections import OrderedDict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random

import trio

from ..errors import ProtocolError
from ..peers import Address
from . import krpc
from .krpc import Fields
from .node_id import ID_BYTES
from .settings import DhtConfig
from .storage import Expiring

OnReply = Callable[[Fields | None], None]
"""Takes a response's values, or None for an error reply. Never called for silence."""

_MAX_IN_FLIGHT = 4096
_PACE_WINDOW_SECONDS = 10.0
_MIN_PATIENCE_SECONDS = 0.1
_FIRST_PATIENCE_SECONDS = 1.0
_NEVER_BAN = (krpc.CLIENT_VERSION[:2], b"RS")
"""Version prefixes of the servers that are known to limit no address on a private DHT."""


@dataclass(slots=True)
class _Query:
    address: Address
    sent_at: float
    on_reply: OnReply | None


@dataclass(slots=True)
class _Pace:
    sent: deque[float] = field(default_factory=deque)
    exempt: bool = False


class Rpc:
    def __init__(
        self,
        family: socket.AddressFamily,
        send: Callable[[bytes, Address], None],
        config: DhtConfig,
        random: Random,
        *,
        is_public: bool,
        answered: Callable[[krpc.Contact, Fields], None],
        missed: Callable[[Address], None],
    ) -> None:
        self.own_id = random.randbytes(ID_BYTES)
        self.read_only = True
        self.family = family
        self.timeout = config.query_timeout
        self.sent = 0
        self.timeouts = 0
        self.invalid = 0
        """Datagrams, contacts and items that were malformed or forged, and so skipped."""
        self.crowded_until = -math.inf
        """Until then, half of our budget is spent at some node that might ban us."""
        self._send = send
        self._never_ban = () if is_public else _NEVER_BAN
        self._budget = config.max_queries_per_node
        self._random = random
        self._answered = answered
        self._missed = missed
        self._in_flight: OrderedDict[bytes, _Query] = OrderedDict()
        self._paces = Expiring[Address, _Pace](_MAX_IN_FLIGHT, _PACE_WINDOW_SECONDS)
        self._round_trip: float | None = None
        self._deviation = 0.0

    @property
    def patience(self) -> float:
        """How long a reply usually takes at the worst: TCP's estimator (RFC 6298)."""
        if self._round_trip is None:
            return min(_FIRST_PATIENCE_SECONDS, self.timeout)
        estimate = self._round_trip + 4 * self._deviation
        return min(max(estimate, _MIN_PATIENCE_SECONDS), self.timeout)

    def free_at(self, address: Address, now: float) -> float:
        """When `address` may next be sent a query without risk of a ban."""
        pace = self._paces.get(address, now)
        if pace is None or pace.exempt or len(pace.sent) < self._budget:
            return now
        return max(now, pace.sent[0] + _PACE_WINDOW_SECONDS)

    def load(self, address: Address, now: float) -> int:
        """How many of our recent queries count towards a ban by `address`."""
        pace = self._paces.get(address, now)
        if pace is None or pace.exempt:
            return 0
        return len(pace.sent) - bisect.bisect(pace.sent, now - _PACE_WINDOW_SECONDS)

    def query(
        self, address: Address, method: bytes, arguments: Fields, on_reply: OnReply | None = None
    ) -> None:
        now = trio.current_time()
        self.expire(now)
        pace = self._paces.get(address, now) or _Pace(deque(maxlen=self._budget))
        pace.sent.append(now)
        self._paces.put(address, pace, now)
        if not pace.exempt and len(pace.sent) > (half := self._budget // 2):
            calm_at = pace.sent[-half - 1] + _PACE_WINDOW_SECONDS
            self.crowded_until = max(self.crowded_until, calm_at)
        transaction = self._random.randbytes(krpc.TRANSACTION_BYTES)
        self._in_flight[transaction] = _Query(address, now, on_reply)
        arguments = {**arguments, b"id": self.own_id}
        self.sent += 1
        self._send(krpc.query(transaction, method, arguments, read_only=self.read_only), address)

    def receive(self, message: Fields, source: Address) -> None:
        """Take a response or an error. One that we did not ask `source` for is ignored."""
        query = self._in_flight.get(message[b"t"])
        if query is None or query.address != source:
            return
        del self._in_flight[message[b"t"]]
        now = trio.current_time()
        self._time(now - query.sent_at)
        version = message.get(b"v")
        if pace := self._paces.get(source, now):
            pace.exempt = isinstance(version, bytes) and version.startswith(self._never_ban)
        fields = None
        if message.get(b"y") == b"r":
            try:
                fields = krpc.read_fields(message, b"r")
            except ProtocolError:
                self.invalid += 1
            else:
                self._answered(krpc.Contact(fields[b"id"], source), message)
        if query.on_reply is not None:
            query.on_reply(fields)

    def expire(self, now: float) -> None:
        while self._in_flight:
            query = next(iter(self._in_flight.values()))
            if now - query.sent_at < self.timeout and len(self._in_flight) < _MAX_IN_FLIGHT:
                return
            self._in_flight.popitem(last=False)
            self.timeouts += 1
            self._missed(query.address)

    def _time(self, sample: float) -> None:
        if self._round_trip is None:
            self._round_trip, self._deviation = sample, sample / 2
        else:
            self._deviation += (abs(sample - self._round_trip) - self._deviation) / 4
            self._round_trip += (sample - self._round_trip) / 8
