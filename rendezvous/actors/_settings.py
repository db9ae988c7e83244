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
    """How a topic searches for its first neighbour. This is `Config.bootstrap`.

    It reads records, which are the notes of their addresses that members leave on the DHT in each
    minute, and dials the peers that they name.

    Raises:
        ConfigError: A setting has the wrong type, or is out of range.
    """

    max_bootstrap_records: int = bounded(5, 1, 32)
    """The number of places for records in each minute. Use one value in a whole swarm."""
    max_join_peer_count: int = 4
    """The number of dials after which the search waits for `join_confirmation_wait_time`."""
    no_peers_retry_interval: Duration = seconds(1.5)
    """The time between two reads of the records, while they name nobody."""
    per_peer_join_settle_time: Duration = seconds(0.1, 0)
    """The time between two dials."""
    join_confirmation_wait_time: Duration = seconds(0.5, 0)
    """The extra wait after each `max_join_peer_count` dials."""
    discovery_poll_interval: Duration = seconds(2.0)
    """The time between two reads of the records, while there are peers to try."""
    publish_record_on_startup: bool = True
    """Whether to publish our record at once. Otherwise the search first reads the others'."""
    check_older_records_first_on_startup: bool = False
    """Whether the first read is of the two minutes before this one."""
    max_poll_interval: Duration = seconds(15.0)
    """The time between reads to which a long search slows. Newcomers still find us at once."""
    probe_clock: bool = True
    """Whether a fruitless search also tries far minutes, which reveals a wrong clock."""


@dataclass(frozen=True, kw_only=True)
class PublisherConfig(Section):
    """How a member leaves records on the DHT for newcomers. This is `Config.publisher`.

    Raises:
        ConfigError: A setting has the wrong type, or is out of range.
    """

    enabled: bool = True
    """Whether to publish. A node that is still searching publishes either way."""
    initial_delay: Duration = seconds(10.0, 0)
    """The wait before the first turn."""
    base_interval: Duration = seconds(10.0)
    """The least time between two turns. At most one turn in a minute publishes."""
    max_jitter: Duration = seconds(50.0, 0)
    """The longest random time that is added to `base_interval`."""
    announce: bool = True
    """Whether to tell our swarm of our records, which exposes splits and spares the DHT."""
    max_stagger: Duration = seconds(20.0, 0)
    """In a large swarm, the longest extra wait that lets others' announcements arrive first."""


@dataclass(frozen=True, kw_only=True)
class MergeConfig(Section):
    enabled: bool = True
    """Whether this merge runs."""
    initial_interval: Duration = seconds(30.0, 0)
    """The wait before the first round."""
    base_interval: Duration = seconds(60.0)
    """The least time between two rounds."""
    max_jitter: Duration = seconds(120.0, 0)
    """The longest random time that is added to `base_interval`."""
    max_join_peers: int = 4
    """The most peers that one round tries to join."""


@dataclass(frozen=True, kw_only=True)
class BubbleMergeConfig(MergeConfig):
    """How a node with few neighbours looks for a larger swarm. This is `Config.bubble_merge`.

    Raises:
        ConfigError: A setting has the wrong type, or is out of range.
    """

    min_neighbors: int = 4
    """The merge acts only while the node has fewer neighbours than this."""

    if TYPE_CHECKING:
        initial_interval: Duration = _INHERITED
        base_interval: Duration = _INHERITED
        max_jitter: Duration = _INHERITED


@dataclass(frozen=True, kw_only=True)
class OverlapMergeConfig(MergeConfig):
    """How a node notices and joins a second swarm on its topic. This is `Config.overlap_merge`.

    Raises:
        ConfigError: A setting has the wrong type, or is out of range.
    """

    announcement_grace: Duration = seconds(3.0)
    """How long an announcement may trail its record before the node takes that for a split."""

    if TYPE_CHECKING:
        initial_interval: Duration = _INHERITED
        base_interval: Duration = _INHERITED
        max_jitter: Duration = _INHERITED
