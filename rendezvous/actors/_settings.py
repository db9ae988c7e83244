"""The actors' sections of `Config`. Names and defaults are distributed-topic-tracker's, except
for the fields that say why they exist."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from .._base.checks import Section, bounded, seconds
from .._base.durations import Duration

if TYPE_CHECKING:
    # mypy reads an inherited `Duration` as seconds only if the subclass declares it again.
    _INHERITED = seconds(0.0)


@dataclass(frozen=True, kw_only=True)
class BootstrapConfig(Section):
    max_bootstrap_records: int = bounded(5, 1, 32)
    max_join_peer_count: int = 4
    no_peers_retry_interval: Duration = seconds(1.5)
    per_peer_join_settle_time: Duration = seconds(0.1, 0)
    join_confirmation_wait_time: Duration = seconds(0.5, 0)
    discovery_poll_interval: Duration = seconds(2.0)
    publish_record_on_startup: bool = True
    check_older_records_first_on_startup: bool = False
    max_poll_interval: Duration = seconds(15.0)
    """A long search slows to this. Newcomers still find its record at once."""
    probe_clock: bool = True
    """Whether a fruitless search also tries far minutes, which reveals a wrong clock."""


@dataclass(frozen=True, kw_only=True)
class PublisherConfig(Section):
    enabled: bool = True
    initial_delay: Duration = seconds(10.0, 0)
    base_interval: Duration = seconds(10.0)
    max_jitter: Duration = seconds(50.0, 0)
    announce: bool = True
    """Whether to tell our swarm of our records, which exposes splits and spares the DHT."""
    max_stagger: Duration = seconds(20.0, 0)
    """In a large swarm, the longest extra wait that lets others' announcements arrive first."""


@dataclass(frozen=True, kw_only=True)
class MergeConfig(Section):
    enabled: bool = True
    initial_interval: Duration = seconds(30.0, 0)
    base_interval: Duration = seconds(60.0)
    max_jitter: Duration = seconds(120.0, 0)
    max_join_peers: int = 4


@dataclass(frozen=True, kw_only=True)
class BubbleMergeConfig(MergeConfig):
    min_neighbors: int = 4

    if TYPE_CHECKING:
        initial_interval: Duration = _INHERITED
        base_interval: Duration = _INHERITED
        max_jitter: Duration = _INHERITED


@dataclass(frozen=True, kw_only=True)
class OverlapMergeConfig(MergeConfig):
    announcement_grace: Duration = seconds(3.0)
    """How long an announcement may trail its record before we call it a split."""

    if TYPE_CHECKING:
        initial_interval: Duration = _INHERITED
        base_interval: Duration = _INHERITED
        max_jitter: Duration = _INHERITED
