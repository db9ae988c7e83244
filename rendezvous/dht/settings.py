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
    # These five are distributed-topic-tracker's, with its defaults.
    get_timeout: Duration = seconds(10.0)
    put_timeout: Duration = seconds(10.0)
    retries: int = bounded(3, 0)
    base_retry_interval: Duration = seconds(5.0)
    max_retry_jitter: Duration = seconds(10.0, 0)

    query_timeout: Duration = seconds(3.0)
    """When one query is given up for good. A lookup moves on much sooner."""
    max_queries_per_node: int = 40
    """In any 10 s. libtorrent bans an IP address for 5 minutes at 50."""
    serve: bool = True
    serve_after: Duration = seconds(900.0, 0)
    """Stay read-only (BEP 43) this long, so that short runs leave no dead entries behind."""
    max_items: int = 2000
    """Mutable and immutable ones together."""
    item_lifetime: Duration = seconds(7200.0)
    """BEP 44's two hours."""
