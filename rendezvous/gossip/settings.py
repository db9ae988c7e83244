"""The gossip section of `Config`. Defaults are iroh-gossip's unless a reason is given."""

from dataclasses import dataclass

from .._base.checks import Section, bounded, seconds
from .._base.durations import Duration


@dataclass(frozen=True, kw_only=True)
class GossipConfig(Section):
    """How members choose neighbours and pass messages on. This is `Config.gossip`.

    Few programs need to change it. The views and walks are those of the HyParView protocol.

    Raises:
        ConfigError: A setting has the wrong type, or is out of range.
    """

    active_view_size: int = bounded(5, 2, 64)
    """The number of neighbours that a node keeps."""
    max_guests: int = bounded(64, 0, 256)
    """The most further neighbours, for peers that have no other way in. iroh-gossip has none."""
    passive_view_size: int = bounded(30, 1, 1024)
    """The number of spare peers that a node remembers, to replace lost neighbours."""
    active_walk_length: int = bounded(6, 0, 64)
    """The hops that word of a newcomer travels before a member takes it as a neighbour."""
    passive_walk_length: int = bounded(3, 0, 64)
    """The member that this word reaches with so many hops left keeps the newcomer as a spare."""
    shuffle_walk_length: int = bounded(6, 0, 64)
    """The hops that a shuffle travels. In a shuffle, two members swap some peers that they know."""
    shuffle_active_count: int = bounded(3, 0, 6)
    """The number of neighbours that a shuffle names."""
    shuffle_passive_count: int = bounded(4, 0, 6)
    """The number of spare peers that a shuffle names."""
    shuffle_interval: Duration = seconds(60.0)
    """The time between two shuffles."""
    neighbor_request_timeout: Duration = seconds(1.5)
    """The wait before the next spare peer is asked. It must outlast a dial's four round trips."""

    graft_timeout: Duration = seconds(0.08)
    """The least wait for a message that a neighbour has, before we ask for it.

    The wait grows with the delays that the node sees.
    """
    graft_retry_timeout: Duration = seconds(0.04)
    """The wait before the next neighbour is asked. Only Plumtree uses it.

    Plumtree carries the messages of interop topics and of release 0.1.0.
    """
    max_graft_timeout: Duration = seconds(3.0)
    """The longest that `graft_timeout` grows to."""
    dispatch_delay: Duration = seconds(0.25)
    """The time between two notes that tell a neighbour which messages we have.

    Only repair waits for it. iroh-gossip's 5 ms costs three more frames for each message.
    """
    optimization_threshold: int = 7
    """The hops by which a path must be shorter to replace another. Only Plumtree uses it."""
    cache_retention: Duration = seconds(600.0)
    """How long recent messages are kept for neighbours that lack them.

    The default outlasts a reboot or a ride through a tunnel. Plumtree keeps to iroh-gossip's 30 s.
    """
    cache_bytes: int = 32 << 20
    """The size of the buffer that holds those messages."""
    author_retention: Duration = seconds(86400.0)
    """How long we remember how far a silent author had come. It outlasts a night offline."""
    max_seen: int = 1 << 18
    """The most message ids that are remembered to spot duplicates. Only Plumtree uses it."""
