"""The internal interface: what a `Node` and a `Topic` are made of.

The hub, the command, the simulator and chats get these from `node_parts` and `topic_parts`.
Nothing here is public.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field

import trio

from .actors import Merged
from .config import Config
from .dht import Dht
from .environment import Environment
from .events import JOINED, State, Status
from .identity import Identity
from .identity.policy import Policy
from .interop.connections import GossipConnections
from .messages.stamps import HybridClock
from .reachability import OwnAddresses
from .records.lan_store import Lan
from .records.topic_records import TopicRecords
from .swarm import Switchboard
from .swarm.inbox import Inbox
from .swarm.matchmaker import Matchmaker
from .swarm.swarm import TopicSwarm
from .transport import Links
from .transport.iroh_endpoint import IrohEndpoint


@dataclass(eq=False, repr=False, kw_only=True)
class NodeParts:
    nursery: trio.Nursery
    config: Config
    environment: Environment
    identity: Identity
    clock: HybridClock
    policy: Policy
    dht: Dht
    addresses: OwnAddresses
    switchboard: Switchboard
    matchmaker: Matchmaker
    links: Links
    iroh: IrohEndpoint | None
    lan: Lan | None
    gossip_connections: GossipConnections | None = None
    """Opened by the first interop topic, because it makes iroh answer another protocol."""
    open_records: dict[bytes, TopicRecords] = field(default_factory=dict)
    """Those of each open topic, by the fingerprint of each secret that it holds."""
    is_closed: bool = False

    def trusts(self, author: bytes) -> bool:
        """Whether that author's messages are shown. Our own are, in any mode."""
        return self.policy.delivers(author) or author == self.identity.keys.public


class Progress:
    """What the actors have reported of one topic."""

    def __init__(self, inbox: Inbox, neighbors: Collection[bytes]) -> None:
        self.status = self._reported = Status(State.SEARCHING, "starting")
        self.merge_joins = 0
        self._inbox = inbox
        self._neighbors = neighbors
        self._relay_fault: str | None = None

    def take(self, report: Status | Merged) -> None:
        if isinstance(report, Merged):
            self.merge_joins += len(report.peers)
        else:
            self._reported = report
            self._update()

    def neighbor_up(self, peer: bytes) -> None:
        """Bootstrap says the same a few steps later, when `wait_joined` has long returned."""
        self._update()

    def neighbor_down(self, peer: bytes, reason: str) -> None:
        if self._reported != JOINED:  # It came and went before bootstrap saw it.
            self._update()

    def take_relay_fault(self, fault: str | None) -> None:
        self._relay_fault = fault
        self._update()

    def _update(self) -> None:
        status = JOINED if self._neighbors else self._reported
        if self._relay_fault:
            status = Status(status.state, f"{status.detail}. Also, {self._relay_fault}")
        if status != self.status:
            self.status = status
            self._inbox.emit(status)


@dataclass(frozen=True, eq=False, repr=False)
class TopicParts:
    node: NodeParts
    swarm: TopicSwarm
    records: TopicRecords
    progress: Progress
    change_secrets: Callable[[str | bytes, str | bytes | None], None]
