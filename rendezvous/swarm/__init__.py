"""Gossip over links: admission to a topic, signed envelopes, and the queues at both ends."""

from .admission import Credentials
from .envelope import MAX_MESSAGE_BYTES
from .overlay import Overlay
from .settings import QueueConfig
from .switchboard import Switchboard

__all__ = ["MAX_MESSAGE_BYTES", "Credentials", "Overlay", "QueueConfig", "Switchboard"]
