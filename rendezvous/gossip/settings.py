"""The gossip section of `Config`. Defaults are iroh-gossip's unless a reason is given."""

from dataclasses import dataclass

from .._base.checks import Section, bounded, seconds
from .._base.durations import Duration


@dataclass(frozen=True, kw_only=True)
class GossipConfig(Section):
    active_view_size: int = bounded(5, 2, 64)
    max_guests: int = bounded(64, 0, 256)
    """Neighbours beyond the view, for peers that have no other way in. iroh-gossip has none."""
    passive_view_size: int = bounded(30, 1, 1024)
    active_walk_length: int = bounded(6, 0, 64)
    passive_walk_length: int = bounded(3, 0, 64)
    shuffle_walk_length: int = bounded(6, 0, 64)
    shuffle_active_count: int = bounded(3, 0, 6)
    shuffle_passive_count: int = bounded(4, 0, 6)
    shuffle_interval: Duration = seconds(60.0)
    neighbor_request_timeout: Duration = seconds(1.5)
    """When the next passive peer is asked. A dial takes four round trips, so 0.5 s is too few."""

    graft_timeout: Duration = seconds(0.08)
    """The least wait for an announced message. It grows with the delays seen on the tree."""
    graft_retry_timeout: Duration = seconds(0.04)
    max_graft_timeout: Duration = seconds(3.0)
    dispatch_delay: Duration = seconds(0.25)
    """Only repair waits for it. iroh-gossip's 5 ms costs three more frames for each message."""
    optimization_threshold: int = 7
    cache_retention: Duration = seconds(600.0)
    """It outlasts a reboot or a ride through a tunnel. Plumtree keeps to iroh-gossip's 30 s."""
    cache_bytes: int = 32 << 20
    author_retention: Duration = seconds(86400.0)
    """How long we remember how far a silent author had come. It outlasts a night offline."""
    max_seen: int = 1 << 18
