"""The queues section of `Config`."""

from dataclasses import dataclass
from typing import Literal

from .._base.checks import Section, bounded
from ..errors import ConfigError


@dataclass(frozen=True, kw_only=True)
class QueueConfig(Section):
    """What happens when a writer is faster than its readers. This is `Config.queues`.

    Raises:
        ConfigError: A setting has the wrong type, or is out of range.
    """

    outbox_messages: int = 4096
    """`Topic.broadcast` waits while this many messages are queued."""
    outbox_bytes: int = 8 << 20
    """`Topic.broadcast` waits while this many bytes are queued."""
    inbox_events: int = 8192
    """A reader that is more than this many items behind loses the oldest, and is told."""
    inbox_bytes: int = bounded(32 << 20, 1 << 20)
    """A reader that is more than this many bytes behind loses the oldest items, and is told."""
    slow_members: Literal["wait", "skip"] = "wait"
    """What to do about a neighbour that is a whole buffer of `GossipConfig.cache_bytes` behind.

    With `wait`, the authors wait for it. With `skip`, it misses the oldest messages, and is told.
    Use one value in a whole swarm.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.slow_members not in ("wait", "skip"):
            raise ConfigError(f'slow_members must be "wait" or "skip", not {self.slow_members!r}')
