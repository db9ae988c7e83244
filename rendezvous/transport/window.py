"""How much bulk a link may have on its way, so that nothing urgent waits long behind it.

The kernel and the routers would queue seconds of data on a slow link, and we could not overtake
it. So bulk stays with us until the peer has read what went before. A ping marks a place in the
bytes sent, and its pong says that all before it has been read, and how long that took. The window
is what the link carries in its empty round trip and a short queue.

Bytes and times go in. Nothing here sends or waits.
"""

import math
from typing import NamedTuple

_QUEUE_SECONDS = 0.2
"""The queue that a busy link keeps. It rides out a lost packet, and a person hardly notices it."""
_QUEUEING_SECONDS = 0.08
"""A delay that is well under that queue, and over the jitter of a wireless link."""
_FRESH_SECONDS = 1.0
_DOUBT_ROUND_TRIPS = 50
"""So a piece that only tries the way takes under 2% of a slow line."""
_DRAIN_SECONDS = 30.0
"""How often a window at its least lets the link run empty, as BBR does, to time it again."""
_PACKET_BYTES = 1448
_LEAST_PIECE_BYTES = 2 * _PACKET_BYTES - 80
"""With its own header, its ping and TLS's record, it fills two packets. It is the first window."""
_LEAST_BYTES = 2 * _LEAST_PIECE_BYTES
"""With one piece at a time, the line would be idle for a round trip after each."""
_CHATTER_BYTES_PER_SECOND = 1000
"""It is half of the slowest line that we serve."""
_LOADED_SECONDS = _PACKET_BYTES / _CHATTER_BYTES_PER_SECOND
"""A link is loaded when it is sent a packet more than chatter would account for."""
_IDLE_BYTES = 1 << 16
_MOST_BYTES = 2 << 20
"""It carries 20 MB a second over a round trip of 100 ms."""
_FAST_BYTES_PER_SECOND = 500_000
"""At this rate the largest message takes 2 s, and a second copy of it does little harm."""


class Mark(NamedTuple):
    sent_bytes: int
    read_bytes: int
    unread_since: float
    made_at: float


class Window:
    def __init__(self, round_trip: float) -> None:
        self.size = self.piece_bytes = _LEAST_PIECE_BYTES
        self.sent_bytes = 0
        self.read_bytes = 0
        self.round_trip = round_trip
        """The latest, queues included."""
        self.is_slow = False
        self.is_fast = False
        """Whether it was last seen full at a low rate, or at a high one. At first it is neither."""
        self._marked_bytes = 0
        self._unread_since = 0.0
        self._least_round_trip = round_trip
        self._empty_round_trip = round_trip
        """With none of this link's bytes in the way. Other traffic may lengthen it."""
        self._timed_at = -math.inf
        self._timed_empty_at = -math.inf
        self._is_draining = False
        self._queueing_until = -math.inf
        self._chatter_until = -math.inf
        """When all that was sent would have passed at the rate of chatter."""
        self._loaded_at = -math.inf

    @property
    def has_room(self) -> bool:
        unread = self.sent_bytes - self.read_bytes
        return unread + self.piece_bytes // 2 < self.size and not self._is_draining

    def is_queueing(self, now: float) -> bool:
        """Whether its last piece met a queue. That is doubted after a while, and tried again."""
        return now < self._queueing_until

    def is_crawling(self, now: float) -> bool:
        """Whether it is filling a line so slow that a router's queue holds only a few packets."""
        # Under a light load, a late pong shows a lost packet and not a queue.
        seen_at = min(self._timed_at, self._loaded_at)
        is_recent = now < min(self._queueing_until, seen_at + _DRAIN_SECONDS)
        return is_recent and self.size <= _LEAST_BYTES + _LEAST_PIECE_BYTES

    def needs_mark(self, *, is_awaiting: bool) -> bool:
        if self.sent_bytes - self._marked_bytes >= self.piece_bytes:
            return True
        return not is_awaiting and not self.has_room

    def count(self, size: int, now: float) -> None:
        if self.sent_bytes == self.read_bytes:
            self._unread_since = now
        self.sent_bytes += size
        self._chatter_until = max(self._chatter_until, now) + size / _CHATTER_BYTES_PER_SECOND
        if self._chatter_until > now + _LOADED_SECONDS:
            self._chatter_until, self._loaded_at = now + _LOADED_SECONDS, now

    def mark(self, now: float) -> Mark:
        self._marked_bytes = self.sent_bytes
        return Mark(self.sent_bytes, self.read_bytes, self._unread_since, now)

    def reached(self, mark: Mark, now: float) -> None:
        carried = mark.sent_bytes - mark.read_bytes
        rate = carried / max(now - mark.unread_since, 1e-6)
        self.read_bytes, self._unread_since, self._timed_at = mark.sent_bytes, now, now
        self.round_trip = now - mark.made_at
        self._least_round_trip = min(self._least_round_trip, self.round_trip)
        self._empty_round_trip = min(self._empty_round_trip, self.round_trip)
        if carried < _PACKET_BYTES:
            self._empty_round_trip, self._timed_empty_at = self.round_trip, now
            self._is_draining = False
            return
        has_queued = self.round_trip > self._least_round_trip + _QUEUEING_SECONDS
        self._queueing_until = now + _DOUBT_ROUND_TRIPS * self.round_trip if has_queued else now
        if rate >= _FAST_BYTES_PER_SECOND:
            self.is_slow, self.is_fast = False, True
        elif has_queued and 2 * carried >= self.size:
            self.is_slow, self.is_fast = True, False
        # A long path gets a queue as long as itself, so that its window can double in a round.
        goal = self._empty_round_trip + max(_QUEUE_SECONDS, self._least_round_trip)
        fitting = int(rate * goal)
        size = max(fitting, self.size if self.round_trip <= goal else self.size // 2)
        self._resize(min(max(size, _LEAST_BYTES), _MOST_BYTES))
        if size < _LEAST_BYTES and now > self._timed_empty_at + _DRAIN_SECONDS:
            self._is_draining = True

    def age(self, now: float) -> None:
        """The link may have become slower while it was idle."""
        if now > self._timed_at + _FRESH_SECONDS and self.size > _IDLE_BYTES:
            self._resize(self.size // 2)

    def _resize(self, size: int) -> None:
        # Halves would leave in bursts that overflow a router's queue. The fastest links have them
        # all the same, because the largest batch then goes whole and is not copied.
        parts = 2 if size == _MOST_BYTES else 4
        self.size, self.piece_bytes = size, max(size // parts, _LEAST_PIECE_BYTES)
