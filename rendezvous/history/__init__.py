"""Clock stamps and message ids."""

from .stamps import MAX_STAMP, HybridClock, message_id, stamp_seconds

__all__ = ["MAX_STAMP", "HybridClock", "message_id", "stamp_seconds"]
