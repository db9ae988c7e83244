"""The history section of `Config`."""

from dataclasses import dataclass

from .._base.checks import Section, bounded, seconds
from .._base.durations import Duration


@dataclass(frozen=True, kw_only=True)
class HistoryConfig(Section):
    """How a topic stores messages, so that members can catch up. This is `Config.history`.

    Raises:
        ConfigError: A setting has the wrong type, or is out of range.
    """

    retention: Duration = seconds(0.0, 0)
    """How long messages are kept. Zero turns history off."""
    max_bytes: int = bounded(256 << 20, 1 << 16)
    """The most bytes that the history holds, with signatures and an estimate of its overhead."""
    sync_interval: Duration = seconds(60.0)
    """The time between two comparisons of our history with a neighbour's."""
