"""The hybrid logical clock (Kulkarni et al., 2014), and the message id that rests on it.

A stamp is 64 bits: 48 of Unix milliseconds, then 16 of counter. A counter that overflows
carries into the milliseconds, so stamps only ever grow.
"""

import threading
from collections.abc import Callable

from blake3 import blake3

from .._base.clock import WallClock

_COUNTER_BITS = 16
MAX_STAMP = 2**63 - 1
_LEASE = 10_000 << _COUNTER_BITS


def stamp_at(seconds: float) -> int:
    return int(seconds * 1000) << _COUNTER_BITS


def stamp_seconds(stamp: int) -> float:
    return (stamp >> _COUNTER_BITS) / 1000


def message_id(chat: bytes, sender: bytes, stamp: int, payload: bytes) -> bytes:
    return blake3(b"".join((chat, sender, stamp.to_bytes(8), payload))).digest()


class HybridClock:
    def __init__(
        self,
        wall_clock: WallClock,
        tolerance: float,
        last: int = 0,
        save: Callable[[int], None] = lambda stamp: None,
    ) -> None:
        """`save` is given a stamp to start from after a restart: some seconds ahead, in advance."""
        self._wall_clock = wall_clock
        self._tolerance = tolerance
        self._last = self._saved = last
        self._save = save
        self._lock = threading.Lock()
        """A program outside trio stamps its messages in its own threads."""

    def stamp(self) -> int:
        """A stamp above every one that this clock has made or followed."""
        stamp = int(self._wall_clock() * 1000) << _COUNTER_BITS
        with self._lock:
            if stamp <= self._last:
                stamp = self._last + 1
            self._last = stamp
            if stamp > self._saved:
                self._saved = stamp + _LEASE
                self._save(self._saved)
            return stamp

    def close(self) -> None:
        if self._last != self._saved:
            self._save(self._last)

    def excess(self, stamp: int) -> float:
        """Seconds by which `stamp` is ahead of the wall clock, beyond the tolerance."""
        return stamp_seconds(stamp) - self._wall_clock() - self._tolerance

    def accepts(self, stamp: int) -> bool:
        """An author may be one tolerance ahead of us, and have followed another as far."""
        return self.excess(stamp) <= self._tolerance

    def follow(self, stamp: int) -> None:
        """Move up to a peer's stamp, but never to where our own would be too far ahead."""
        if stamp > self._last and self.excess(stamp) <= 0:
            with self._lock:
                self._last = max(self._last, stamp)
