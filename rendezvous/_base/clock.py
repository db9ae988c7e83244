"""Wall time. Timers run on trio's clock; the wall clock only names minutes and stamps."""

from collections.abc import Callable

WallClock = Callable[[], float]
"""Unix seconds, like `time.time`."""
EARLIEST_PLAUSIBLE_TIME = 1_735_689_600
"""The start of 2025. A machine with no clock battery wakes up long before it."""


def unix_minute(seconds: float) -> int:
    return max(int(seconds // 60), 0)
