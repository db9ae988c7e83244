"""What the routes share."""

from collections.abc import Mapping
from dataclasses import dataclass

from ..identity import Certificate
from ..parts import NodeParts
from ._served_topic import ServedTopic
from .settings import HubConfig


@dataclass
class Hub:
    node: NodeParts
    topics: Mapping[str, ServedTopic]
    config: HubConfig
    """Replaced on a reload."""
    certificate: Certificate
    """Signs the peer list."""

    @property
    def id(self) -> bytes:
        return self.node.identity.keys.public
