"""One direction of a TCP connection, from the sender's socket buffer to the receiver's.

It moves counts of bytes, and never the bytes themselves. Three offsets follow `accepted`, which is
how much the sender's kernel has taken: `read <= arrived <= sent <= accepted`. The send buffer
bounds `accepted - sent`, and the receive buffer bounds `sent - read`.

Between two unlimited lines, all that fits leaves at once and costs one call of the clock. Otherwise
it goes packet by packet through the sender's line and then the receiver's, and each acknowledgement
lets more follow. Calls carry their exact time, so the clock's coarse steps do not add up.
"""

import math
from collections.abc import Callable

from ._network import Network, Place
from ._time import TICK_SECONDS

HEADER_BYTES = 52
"""IPv4, and TCP with timestamps."""
_PAYLOAD_BYTES = 1500 - HEADER_BYTES
_MAX_PACKETS_AT_ONCE = 44
"""A fast line moves a tick's worth of packets as one, up to the 64 KiB that Linux does."""
_FIRST_WINDOW_BYTES = 10 * 1500
"""RFC 6928. Slow start doubles it in each round trip."""
_DELAYED_ACK_SECONDS = 0.04
"""Linux's shortest."""
_STANDING_QUEUE_SECONDS = 0.18
"""TCP keeps a router's queue between half full and full."""

SEND_BUFFER_BYTES = 1 << 17
"""The `TCP_NOTSENT_LOWAT` that a real wire sets."""
_FIRST_RECEIVE_BUFFER_BYTES = 1 << 17
_MAX_RECEIVE_BUFFER_BYTES = 6 << 20
"""Linux's `tcp_rmem`. Between the two, it is twice the most that was read in one round trip."""

_RESEND_SECONDS = 0.2
"""Linux's shortest retransmission timeout."""
_MAX_RESENDS = 8
_BLOCKED_RETRY_SECONDS = 1.0
_BLOCKED_RETRIES = 30


class Flow:
    on_arrival: Callable[[], None]
    """Tells the receiver that there is more to read."""

    def __init__(
        self,
        network: Network,
        source: Place,
        destination: Place,
        on_room: Callable[[], None],
        on_timeout: Callable[[], None],
    ) -> None:
        """`on_room` is called when a send buffer that `is_wanted` is half empty, as on Linux."""
        self.accepted = self.sent = self.arrived = self.read = 0
        self.is_wanted = False
        self._network = network
        self._clock = network.clock
        self._source = source
        self._destination = destination
        self._up, self._down = source.uplink, destination.downlink
        self._on_room = on_room
        self._on_timeout = on_timeout
        self._round_trip = 2 * (source.delay + destination.delay)
        self._receive_buffer = _FIRST_RECEIVE_BUFFER_BYTES
        self._round_ends_at = 0.0
        self._read_before_round = 0
        self._window = _FIRST_WINDOW_BYTES
        self._in_flight = 0
        self._last_hop = self._last_arrival = 0.0
        self._is_claimant = False
        self._is_due = False
        """Whether the clock will call `_push`, so that nobody else need."""
        self._is_receiver_full = False

    @property
    def room(self) -> int:
        return max(SEND_BUFFER_BYTES - self.accepted + self.sent, 0)

    def write(self, size: int, *, is_lone: bool = True) -> None:
        """A write that is not lone shares its packets with those of the same moment."""
        was_empty = self.accepted == self.sent
        self.accepted += size
        if not was_empty:
            return
        now = self._clock.now
        if not self._is_unlimited():
            if is_lone:
                self._push(now)
            else:
                self._push_at(now)
        elif self.accepted - self.read <= self._receive_buffer and self._network.passes(
            self._source, self._destination
        ):
            self._send_at_once(size, now, is_lone)
        else:
            self._push(now)

    def take(self, limit: int) -> int:
        """Read up to `limit` bytes of what has arrived, and return their count."""
        now, size = self._clock.now, min(self.arrived - self.read, limit)
        if now >= self._round_ends_at:
            self._round_ends_at, self._read_before_round = now + self._round_trip, self.read
            if self._in_flight:
                self._round_ends_at += self._up.queue_seconds(now) + self._down.queue_seconds(now)
        self.read += size
        if (wanted := 2 * (self.read - self._read_before_round)) > self._receive_buffer:
            self._receive_buffer = min(wanted, _MAX_RECEIVE_BUFFER_BYTES)
        if self._is_receiver_full:
            self._is_receiver_full = False
            self._push_at(now + self._round_trip / 2)
        return size

    def _is_unlimited(self) -> bool:
        is_free = self._up.bytes_per_second == self._down.bytes_per_second == math.inf
        return is_free and not self._in_flight

    def _push_at(self, time: float) -> None:
        if not self._is_due:
            self._is_due = True
            self._clock.call_at(time, self._retry, time, _BLOCKED_RETRIES)

    def _retry(self, now: float, retries: int) -> None:
        if self._network.passes(self._source, self._destination):
            self._is_due = False
            self._push(now)
        elif retries:
            now += _BLOCKED_RETRY_SECONDS
            self._clock.call_at(now, self._retry, now, retries - 1)
        else:
            self._on_timeout()

    def _push(self, now: float) -> None:
        """Send all that may leave now."""
        self._set_claimant(True)
        is_held_by_line = False
        while not self._is_due and self.accepted > self.sent:
            size = min(self.accepted, self.read + self._receive_buffer) - self.sent
            if not self._network.passes(self._source, self._destination):
                self._push_at(now + _BLOCKED_RETRY_SECONDS)
            elif not size:
                self._is_receiver_full = True
                break
            elif self._is_unlimited():
                self._send_at_once(size, now, True)
            elif self._may_send(now):
                self._send_packet(size, now)
            else:
                is_held_by_line = True
                break
        self._set_claimant(is_held_by_line)
        if self.is_wanted and self.room >= SEND_BUFFER_BYTES // 2:
            self._on_room()

    def _set_claimant(self, is_claimant: bool) -> None:
        if is_claimant != self._is_claimant:
            self._is_claimant, change = is_claimant, 1 if is_claimant else -1
            self._up.claimants += change
            self._down.claimants += change

    def _may_send(self, now: float) -> bool:
        if self._in_flight < _PAYLOAD_BYTES:
            return True
        claim = self._as_rate(self._in_flight)
        return (
            self._in_flight < self._window
            and self._up.admits(claim, now)
            and self._down.admits(claim, now)
        )

    def _as_rate(self, size: int) -> float:
        return size / (self._round_trip + _STANDING_QUEUE_SECONDS)

    def _send_at_once(self, size: int, now: float, is_lone: bool) -> None:
        source, destination, network = self._source, self._destination, self._network
        packets = ((-1 if is_lone else self.sent) % _PAYLOAD_BYTES + size) // _PAYLOAD_BYTES
        self.sent += size
        size += packets * HEADER_BYTES
        acknowledgements = (packets + 1) // 2 * HEADER_BYTES
        self._up.carried_bytes += size
        self._down.carried_bytes += size
        source.downlink.carried_bytes += acknowledgements
        destination.uplink.carried_bytes += acknowledgements
        arrival = now + network.delay(source, destination)
        if network.model.loss:
            arrival += self._resend(size, now)
        self._deliver(self.sent, arrival)

    def _send_packet(self, size: int, now: float) -> None:
        rate = min(self._up.bytes_per_second, self._down.bytes_per_second)
        at_once = int(min(rate * TICK_SECONDS / _PAYLOAD_BYTES, _MAX_PACKETS_AT_ONCE)) or 1
        size = min(size, at_once * _PAYLOAD_BYTES)
        self.sent += size
        packets = math.ceil(size / _PAYLOAD_BYTES)
        # Full packets are acknowledged in pairs, unless the second is too long in coming.
        is_paired = size >= _PAYLOAD_BYTES and _PAYLOAD_BYTES / rate < _DELAYED_ACK_SECONDS
        answers = packets * HEADER_BYTES // 2 if is_paired else HEADER_BYTES
        size += packets * HEADER_BYTES
        self._add_in_flight(size)
        hop = self._up.carry(size, now) + self._network.delay(self._source, self._destination)
        self._last_hop = hop = max(hop, self._last_hop)
        self._clock.call_at(hop, self._reach_far_line, self.sent, size, answers, hop)

    def _reach_far_line(self, end: int, size: int, answers: int, now: float) -> None:
        arrival = self._down.carry(size, now) + self._resend(size, now)
        self._deliver(end, arrival)
        answered = arrival + self._round_trip / 2
        self._clock.call_at(answered, self._acknowledge, size, answers, answered)

    def _acknowledge(self, size: int, answers: int, now: float) -> None:
        # Acknowledgements take room on the way back. Losing some to a full queue does no harm.
        for line in (self._destination.uplink, self._source.downlink):
            if not line.is_full(now):
                line.carry(answers, now)
        self._add_in_flight(-size)
        if self._is_claimant:
            self._window = min(self._window + size, _MAX_RECEIVE_BUFFER_BYTES)
            self._push(now)

    def _add_in_flight(self, size: int) -> None:
        self._in_flight += size
        claim = self._as_rate(size)
        self._up.claimed += claim
        self._down.claimed += claim

    def _resend(self, size: int, now: float) -> float:
        """Send a packet again for as long as it is lost, and return how late that makes it."""
        seconds = 0.0
        for attempt in range(_MAX_RESENDS):
            if not self._network.is_lost():
                break
            self._up.carry(size, now)
            seconds += (_RESEND_SECONDS + self._round_trip) * 2**attempt
        return seconds

    def _deliver(self, end: int, arrival: float) -> None:
        if arrival > self._last_arrival:
            self._last_arrival = arrival
        self._clock.call_at(self._last_arrival, self._arrive, end)

    def _arrive(self, end: int) -> None:
        if self._destination.up and end > self.arrived:
            self.arrived = end
            self.on_arrival()
