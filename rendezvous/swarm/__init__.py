"""Gossip over links: admission to a topic, signed envelopes, and the queues at both ends."""

from .admission import Credentials
from .overlay import Overlay
from .settings import QueueConfig
from .switchboard import Switchboard

__all__ = ["Credentials", "Overlay", "QueueConfig", "Switchboard"]
