"""The actors' sections of `Config`. Names and defaults are distributed-topic-tracker's, except
for the fields that say why they exist."""

from dataclasses import dataclass

from .._base.checks import Section, bounded


@dataclass(frozen=True, kw_only=True)
class BootstrapConfig(Section):
    max_bootstrap_records: int = bounded(5, 1, 32)
    max_join_peer_count: int = 4
    no_peers_retry_interval: float = 1.5
    per_peer_join_settle_time: float = bounded(0.1, 0)
    join_confirmation_wait_time: float = bounded(0.5, 0)
    discovery_poll_interval: float = 2.0
    publish_record_on_startup: bool = True
    check_older_records_first_on_startup: bool = False
    max_poll_interval: float = 15.0
    """A long search slows to this. Newcomers still find its record at once."""
    probe_clock: bool = True
    """Whether a fruitless search also tries far minutes, which reveals a wrong clock."""


@dataclass(frozen=True, kw_only=True)
class PublisherConfig(Section):
    enabled: bool = True
    initial_delay: float = bounded(10.0, 0)
    base_interval: float = 10.0
    max_jitter: float = bounded(50.0, 0)
    announce: bool = True
    """Whether to tell our swarm of our records, which exposes splits and spares the DHT."""
    max_stagger: float = bounded(20.0, 0)
    """In a large swarm, the longest extra wait that lets others' announcements arrive first."""


@dataclass(frozen=True, kw_only=True)
class MergeConfig(Section):
    enabled: bool = True
    initial_interval: float = bounded(30.0, 0)
    base_interval: float = 60.0
    max_jitter: float = bounded(120.0, 0)
    max_join_peers: int = 4


@dataclass(frozen=True, kw_only=True)
class BubbleMergeConfig(MergeConfig):
    min_neighbors: int = 4


@dataclass(frozen=True, kw_only=True)
class OverlapMergeConfig(MergeConfig):
    announcement_grace: float = 3.0
    """How long an announcement may trail its record before we call it a split."""
