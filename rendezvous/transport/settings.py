"""The links section of `Config`."""

from dataclasses import dataclass

from .._base.checks import Section, bounded, seconds
from .._base.durations import Duration


@dataclass(frozen=True, kw_only=True)
class LinkConfig(Section):
    """The timeouts and bounds of a node's links to its peers. This is `Config.links`.

    Raises:
        ConfigError: A setting has the wrong type, or is out of range.
    """

    connect_timeout: Duration = seconds(5.0)
    """The longest wait for a peer to accept a connection."""
    handshake_timeout: Duration = seconds(10.0)
    """The longest time for the two ends to prove their keys."""
    dead_after: Duration = seconds(9.0)
    """A link that brings nothing, or takes nothing, is dropped after about this time.

    A very slow line that is full gets up to six times as long. Use one value in a whole swarm.
    """
    max_links: int = 512
    """The most links that we dialled, or whose peer a topic has admitted."""
    max_handshakes: int = 128
    """The most inbound handshakes under way. As many links again may wait for admission."""
    max_backlog_bytes: int = bounded(32 << 20, 4 << 20)
    """A peer with more than this many bytes waiting for it is dropped."""
    redial_for: Duration = seconds(1800.0, 0)
    """How long a neighbour that vanished without a goodbye is tried again. Zero means never."""
