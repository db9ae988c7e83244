"""A `Spreader` that is Plumtree alone, as a Rust peer's is."""

import logging

import trio

from .._base.tasks import Alarm
from ..gossip.messages import BroadcastMessage
from ..gossip.settings import GossipConfig
from ..messages.batch import Batch
from ..messages.kinds import KINDS, Scope
from ..swarm.carrier import Outlet
from ..swarm.frames import FrameHandlers
from ..swarm.inbox import Inbox
from ..swarm.neighbors import Neighbors
from ..swarm.spreader import Wait
from ..swarm.tree import Tree
from .receipts import Receipts

_CONFIRM_SECONDS = 60.0
"""Enough for a full backlog on a slow link. A dead link ends long before."""

_log = logging.getLogger(__name__)


class InteropSpreader:
    progress = 0
    lost = 0

    def __init__(
        self, neighbors: Neighbors, inbox: Inbox, config: GossipConfig, alarm: Alarm
    ) -> None:
        self._tree = Tree(neighbors, inbox, config, alarm)
        self._neighbors = neighbors
        self._inbox = inbox
        self._receipts = Receipts(self._tree.retention)
        self._spread_count = 0
        self._confirmed_count = 0

    @property
    def unconfirmed(self) -> int:
        """The protocol has no receipts, so only what a flush has asked about is ever known."""
        return self._spread_count - self._confirmed_count

    def envelope_counts(self) -> tuple[int, int]:
        return self._tree.state.payloads, self._tree.state.duplicates

    def is_eager(self, peer: bytes) -> bool:
        return peer in self._tree.state.eager

    def frame_handlers(self) -> FrameHandlers:
        return {}

    def obstacle(self, scope: Scope) -> Wait | None:
        return next((each.wait_room for each in self._neighbors.outlets() if each.congested), None)

    def spread(self, batch: Batch) -> None:
        now, state, content = trio.current_time(), self._tree.state, batch.messages[0].payload
        self._spread_count += 1
        if not KINDS[batch.scope].relayed:
            state.broadcast_neighbors(content)
        elif id := state.broadcast(content, batch.author, now):
            self._receipts.sent(id, tuple(state.eager), now)
        else:
            _log.warning("not sent: an interop swarm drops a payload that it saw in the last 90 s")
        self._tree.act()

    async def wait_confirmed(self) -> bool:
        count, unread = self._spread_count, self._receipts.outstanding(trio.current_time())
        for is_retry in (False, True):
            if is_retry and unread:
                unread = {id: self._tree.state.resend(id) for id in unread}
                self._tree.act()
            if unread or (not is_retry and self._confirmed_count < count):
                if readers := await self._ask_neighbors():
                    self._confirmed_count = max(self._confirmed_count, count)
                for id in [id for id in unread if not readers.isdisjoint(unread[id])]:
                    del unread[id]
                    self._receipts.read(id)
        return self._confirmed_count >= count and not unread

    def receive(self, peer: bytes, message: BroadcastMessage) -> None:
        if (batch := self._tree.receive(peer, message)) is not None:
            self._inbox.deliver(batch, batch.messages)

    async def pace(self, peer: bytes) -> None:
        await self._tree.pace(peer)

    def neighbor_up(self, peer: bytes) -> None:
        self._tree.neighbor_up(peer)

    def neighbor_down(self, peer: bytes, reason: str) -> None:
        self._tree.state.neighbor_down(peer)

    def tick(self, now: float) -> None:
        self._tree.tick(now)

    def close(self) -> None:
        pass

    async def _ask_neighbors(self) -> set[bytes]:
        """Those that have read all that we sent them, and did so as our neighbours."""
        readers = set()

        async def ask(outlet: Outlet) -> None:
            if await outlet.confirm() and outlet.peer in self._neighbors.ids:
                readers.add(outlet.peer)

        with trio.move_on_after(_CONFIRM_SECONDS):
            async with trio.open_nursery() as nursery:
                for outlet in self._neighbors.outlets():
                    nursery.start_soon(ask, outlet)
        return readers
