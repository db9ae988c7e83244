"""The queues section of `Config`."""

from dataclasses import dataclass
from typing import Literal

from .._base.checks import Section, bounded
from ..errors import ConfigError


@dataclass(frozen=True, kw_only=True)
class QueueConfig(Section):
    outbox_messages: int = 4096
    outbox_bytes: int = 8 << 20
    """`broadcast` waits at either bound."""
    inbox_events: int = 8192
    inbox_bytes: int = bounded(32 << 20, 1 << 20)
    """A reader that is further behind than either bound loses the oldest, and is told."""
    slow_members: Literal["wait", "skip"] = "wait"
    """Whether authors wait for a neighbour that is a whole buffer behind, or it misses messages."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.slow_members not in ("wait", "skip"):
            raise ConfigError(f'slow_members must be "wait" or "skip", not {self.slow_members!r}')
