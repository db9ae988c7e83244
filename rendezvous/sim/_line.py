"""One direction of a host's line to the internet: a rate, and a router's queue in front of it.

Packets leave in the order in which they came, so the bulk of one connection delays the small frames
of all the others. The connections keep the queue short among themselves, as TCP's do. Each is sure
of an equal share of the rate, and may take what the others leave.
"""

import math
import re

from ..errors import ConfigError

QUEUE_SECONDS = 0.25
"""What the router holds, as on the shaped link that the tests compare this with."""

Rate = int | str
"""Bit/s as a scenario gives it. It is not a `float`, because text for those is a duration."""

_UNITS = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_SLOWEST_BITS_PER_SECOND = 1000
"""Anything slower is more likely a forgotten unit than a line."""
_FASTEST_BITS_PER_SECOND = 1e15
"""Beyond any real line, and well within what a float holds."""


def parse_rate(name: str, value: object) -> float:
    """Bit/s from a number, from text like `256kbit`, or from `unlimited`."""
    if value == "unlimited":
        return math.inf
    if isinstance(value, str):
        match = re.fullmatch(r"(\d{1,12}(?:\.\d{1,12})?) ?([kmg]?)bit(?:/s)?", value.lower())
        rate = float(match[1]) * _UNITS[match[2]] if match else 0.0
    else:
        rate = min(value, _FASTEST_BITS_PER_SECOND) if isinstance(value, int | float) else 0.0
    if not rate >= _SLOWEST_BITS_PER_SECOND:
        raise ConfigError(
            f"{name} must be {_SLOWEST_BITS_PER_SECOND} bit/s or more, as in 256000, "
            f'"256kbit", "10mbit" or "unlimited", not {value!r}'
        )
    return rate


class Line:
    __slots__ = ("_free_at", "bytes_per_second", "carried_bytes", "claimants", "claimed")

    def __init__(self) -> None:
        self.bytes_per_second = math.inf
        self.carried_bytes = 0
        self.claimed = 0.0
        """The bytes a second that the connections' packets in flight amount to."""
        self.claimants = 0
        """How many connections have more to send than they may."""
        self._free_at = 0.0

    def queue_seconds(self, now: float) -> float:
        return max(self._free_at - now, 0.0)

    def carry(self, size: int, now: float) -> float:
        """Queue a packet, and return when its last bit has left."""
        self.carried_bytes += size
        self._free_at = max(self._free_at, now) + size / self.bytes_per_second
        return self._free_at

    def is_full(self, now: float) -> bool:
        return self._free_at > now + QUEUE_SECONDS

    def admits(self, claim: float, now: float) -> bool:
        """Whether a claimant that has `claim` bytes a second may take more."""
        rate = self.bytes_per_second
        return (self.claimed < rate or claim < rate / self.claimants) and not self.is_full(now)
