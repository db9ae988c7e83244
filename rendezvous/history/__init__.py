"""The message log, and its sync."""

from .settings import HistoryConfig

__all__ = ["HistoryConfig"]
