"""The message log, and its Merkle sync."""

from .settings import HistoryConfig

__all__ = ["HistoryConfig"]
