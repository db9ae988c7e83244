"""What the routes share."""

from collections.abc import Mapping
from dataclasses import dataclass

from ..identity import Certificate
from ..node import Node
from ._channel import Channel
from ._settings import HubConfig


@dataclass
class Hub:
    node: Node
    channels: Mapping[str, Channel]
    config: HubConfig
    """Replaced on a reload."""
    certificate: Certificate
    """Signs the peer list."""
