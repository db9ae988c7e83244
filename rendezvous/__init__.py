"""Programs that share a topic name and a secret find each other, and stay one gossip swarm.

The public names are those in the `__all__` of this module, and of `aio`, `sync`, `actors`,
`records`, `hub`, `sim` and `testing`. Everything else may change.
"""

from ._base.secret_files import read_secret
from .actors import BootstrapConfig, BubbleMergeConfig, OverlapMergeConfig, PublisherConfig
from .config import Config
from .data_directory import DataDirectory, ListedEntry, PublicKeys
from .dht import DhtConfig
from .discovery import open_record_store
from .errors import (
    ClosedError,
    ConfigError,
    LaggedError,
    MessageTooLargeError,
    RendezvousError,
    StartupError,
    UnreachableError,
)
from .events import (
    Event,
    JoinFailed,
    Lagged,
    Member,
    MemberChanged,
    MemberDown,
    MemberUp,
    Message,
    Missed,
    NeighborDown,
    NeighborUp,
    State,
    Status,
)
from .gossip.settings import GossipConfig
from .history import HistoryConfig
from .identity import Applicant, PeerEntry, TrustConfig, TrustState, TrustStore
from .messages.kinds import MAX_MESSAGE_BYTES
from .node import Node
from .peers import Address, Id, Peer
from .startup import open_node, open_topic
from .swarm import QueueConfig
from .swarm.requests import Request
from .topic import Topic, TopicStatistics
from .transport import LinkConfig
from .transport.stream import Stream

__version__ = "0.2.0"

__all__ = [
    "MAX_MESSAGE_BYTES",
    "Address",
    "Applicant",
    "BootstrapConfig",
    "BubbleMergeConfig",
    "ClosedError",
    "Config",
    "ConfigError",
    "DataDirectory",
    "DhtConfig",
    "Event",
    "GossipConfig",
    "HistoryConfig",
    "Id",
    "JoinFailed",
    "Lagged",
    "LaggedError",
    "LinkConfig",
    "ListedEntry",
    "Member",
    "MemberChanged",
    "MemberDown",
    "MemberUp",
    "Message",
    "MessageTooLargeError",
    "Missed",
    "NeighborDown",
    "NeighborUp",
    "Node",
    "OverlapMergeConfig",
    "Peer",
    "PeerEntry",
    "PublicKeys",
    "PublisherConfig",
    "QueueConfig",
    "RendezvousError",
    "Request",
    "StartupError",
    "State",
    "Status",
    "Stream",
    "Topic",
    "TopicStatistics",
    "TrustConfig",
    "TrustState",
    "TrustStore",
    "UnreachableError",
    "open_node",
    "open_record_store",
    "open_topic",
    "read_secret",
]

# A traceback or a repr then names the path that a user can import.
for _public in (
    *(Request, Stream, UnreachableError),
    *(ClosedError, ConfigError, LaggedError, MessageTooLargeError, RendezvousError, StartupError),
    *(DataDirectory, Node, Topic),
):
    _public.__module__ = __name__
del _public
