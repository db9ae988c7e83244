"""The history section of `Config`."""

from dataclasses import dataclass

from .._base.checks import Section, bounded, seconds
from .._base.durations import Duration


@dataclass(frozen=True, kw_only=True)
class HistoryConfig(Section):
    retention: Duration = seconds(0.0, 0)
    """How long messages are kept. Zero turns history off."""
    max_bytes: int = bounded(256 << 20, 1 << 16)
    sync_interval: Duration = seconds(60.0)
