"""Drives Plumtree over a carrier, for messages that have no numbers.

Those are an interop topic's, those of release 0.1.0, and those for neighbours alone.
"""

import dataclasses

import trio

from .._base.tasks import Alarm
from ..gossip import codec
from ..gossip.messages import BroadcastMessage, Gossip
from ..gossip.plumtree import Plumtree
from ..gossip.settings import GossipConfig
from ..messages.batch import Batch
from .frames import Frame
from .inbox import Inbox
from .neighbors import Neighbors

CACHE_SECONDS = 30.0
"""iroh-gossip's. A cached message must not outlive the memory of its id."""
_PAUSE_SECONDS = 0.5
"""The longest that a relay stops reading. Two that waited for each other would wait for ever."""


class Tree:
    def __init__(
        self, neighbors: Neighbors, inbox: Inbox, config: GossipConfig, alarm: Alarm
    ) -> None:
        self.retention = min(config.cache_retention, CACHE_SECONDS)
        config = dataclasses.replace(config, cache_retention=self.retention)
        self.state = Plumtree(config, inbox.acceptance_window, inbox.check)
        self._neighbors = neighbors
        self._alarm = alarm
        self._has_relayed = False

    def receive(self, peer: bytes, message: BroadcastMessage) -> Batch | None:
        """Returns the batch if it is a new one."""
        batch = self.state.handle(peer, message, trio.current_time())
        self.act()
        self._has_relayed = self._has_relayed or batch is not None
        return batch

    async def pace(self, peer: bytes) -> None:
        """Hold `peer` back while we cannot pass its messages on, so that their author waits."""
        has_relayed, self._has_relayed = self._has_relayed, False
        for outlet in self._neighbors.outlets() if has_relayed else ():
            if outlet.congested and outlet.peer != peer:
                with trio.move_on_after(_PAUSE_SECONDS):
                    await outlet.wait_room()

    def neighbor_up(self, peer: bytes) -> None:
        self.state.neighbor_up(peer, self._neighbors.carrier.admitted[peer].listening_since)
        self.act()

    def tick(self, now: float) -> None:
        self.state.tick(now)
        self.act()

    def act(self) -> None:
        """Carry out what the state machine asks for."""
        for peers, message in self.state.sends:
            body, is_bulk = codec.encode(message), isinstance(message, Gossip)
            self._neighbors.carrier.send(peers, Frame.GOSSIP, body, is_bulk=is_bulk)
        self.state.sends.clear()
        self._alarm.advance_to(self.state.deadline)
