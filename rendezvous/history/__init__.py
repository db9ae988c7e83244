"""Clock stamps, the message log and its Merkle sync, and what wallets sign."""

from .settings import HistoryConfig
from .stamps import MAX_STAMP, HybridClock, message_id, stamp_at, stamp_seconds

__all__ = ["MAX_STAMP", "HistoryConfig", "HybridClock", "message_id", "stamp_at", "stamp_seconds"]
