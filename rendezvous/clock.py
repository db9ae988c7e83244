"""Wall time. Timers run on trio's clock; the wall clock only names minutes and stamps."""

from collections.abc import Callable

WallClock = Callable[[], float]
"""Unix seconds, like `time.time`."""


def unix_minute(seconds: float) -> int:
    return max(int(seconds // 60), 0)
