"""Authenticated links between nodes: one to each peer, whatever topics they share."""

from .link import Link
from .links import LinkHandler, Links
from .settings import LinkConfig
from .tls import TlsTransport
from .wire import Transport, Wire

__all__ = ["Link", "LinkConfig", "LinkHandler", "Links", "TlsTransport", "Transport", "Wire"]
