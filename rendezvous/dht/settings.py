"""The DHT's section of `Config`."""

from dataclasses import dataclass

from .._base.checks import Section, bounded, seconds
from .._base.durations import Duration

PUBLIC_ROUTERS = (
    "dht.transmissionbt.com:6881",
    "dht.libtorrent.org:25401",
    "relay.pkarr.org:6881",
    "router.bt.ouinet.work:6881",
)


@dataclass(frozen=True, kw_only=True)
class DhtConfig(Section):
    """How a node uses and serves the DHT, where members find each other. This is `Config.dht`.

    Raises:
        ConfigError: A setting has the wrong type, or is out of range.
    """

    # These five are distributed-topic-tracker's, with its defaults.
    get_timeout: Duration = seconds(10.0)
    """The longest time for a whole read."""
    put_timeout: Duration = seconds(10.0)
    """The longest time for a whole write."""
    retries: int = bounded(3, 0)
    """How many more times a record is published after a failure."""
    base_retry_interval: Duration = seconds(5.0)
    """The least wait before each of the `retries`."""
    max_retry_jitter: Duration = seconds(10.0, 0)
    """The longest random time that is added to `base_retry_interval`."""

    query_timeout: Duration = seconds(3.0)
    """The time after which one query is given up for good. A lookup moves on much sooner."""
    max_queries_per_node: int = 40
    """The most queries to one DHT node in 10 s. libtorrent bans an address for 5 minutes at 50."""
    serve: bool = True
    """Whether to answer other DHT nodes' queries, and store their items."""
    serve_after: Duration = seconds(900.0, 0)
    """How long to stay read-only (BEP 43), so that short runs leave no dead entries behind."""
    max_items: int = 2000
    """The most items that are stored for others, mutable and immutable ones together."""
    item_lifetime: Duration = seconds(7200.0)
    """How long an item is stored for others. The default is BEP 44's two hours."""
