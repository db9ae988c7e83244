"""The queues section of `Config`."""

from dataclasses import dataclass

from .._base.checks import Section, bounded


@dataclass(frozen=True, kw_only=True)
class QueueConfig(Section):
    outbox_messages: int = 4096
    outbox_bytes: int = 8 << 20
    """`broadcast` waits at either bound."""
    inbox_events: int = 8192
    inbox_bytes: int = bounded(32 << 20, 1 << 20)
    """A reader that is further behind than either bound loses the oldest, and is told."""
