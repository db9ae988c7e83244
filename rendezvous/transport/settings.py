"""The links section of `Config`."""

from dataclasses import dataclass

from .._base.checks import Section, bounded, seconds
from .._base.durations import Duration


@dataclass(frozen=True, kw_only=True)
class LinkConfig(Section):
    connect_timeout: Duration = seconds(5.0)
    handshake_timeout: Duration = seconds(10.0)
    dead_after: Duration = seconds(9.0)
    """A link that brings nothing, or takes nothing, is dropped within this time."""
    max_links: int = 512
    """Those that we dialled, or whose peer a topic has admitted."""
    max_handshakes: int = 128
    """Inbound ones under way. As many inbound links again may wait for admission."""
    max_backlog_bytes: int = bounded(32 << 20, 4 << 20)
    """A peer with more than this waiting for it is dropped."""
    redial_for: Duration = seconds(1800.0, 0)
    """How long a neighbour that vanished without a goodbye is tried again."""
