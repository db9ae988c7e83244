"""What the routes share."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ..identity import Certificate
from ..parts import NodeParts
from ._served_topic import ServedTopic
from ._vouchers import Vouchers
from .settings import HubConfig


@dataclass
class Hub:
    node: NodeParts
    topics: Mapping[str, ServedTopic]
    config: HubConfig
    """Replaced on a reload."""
    certificate: Certificate
    """Signs the peer list."""
    curl_line: str | None = None
    """A command that verifies this hub from another machine. None without TLS."""
    vouchers: Vouchers = field(default_factory=Vouchers)

    @property
    def id(self) -> bytes:
        return self.node.identity.keys.public
