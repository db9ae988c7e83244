"""The history section of `Config`."""

from dataclasses import dataclass

from .._base.checks import Section, bounded


@dataclass(frozen=True, kw_only=True)
class HistoryConfig(Section):
    retention: float = bounded(0.0, 0)
    """How long messages are kept. Zero turns history off."""
    max_bytes: int = bounded(256 << 20, 1 << 16)
    sync_interval: float = 60.0
