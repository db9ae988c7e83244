"""A Mainline DHT node (BEP 5, 32, 42, 43 and 44) that puts and gets signed mutable items."""

from .datagrams import Datagrams, UdpSocket, families
from .dual import Dht, DhtStatistics
from .items import MAX_SEQ, MAX_VALUE_BYTES, MutableItem
from .node import Resolver
from .search import ItemSearch
from .settings import PUBLIC_ROUTERS, DhtConfig

__all__ = [
    "MAX_SEQ",
    "MAX_VALUE_BYTES",
    "PUBLIC_ROUTERS",
    "Datagrams",
    "Dht",
    "DhtConfig",
    "DhtStatistics",
    "ItemSearch",
    "MutableItem",
    "Resolver",
    "UdpSocket",
    "families",
]
