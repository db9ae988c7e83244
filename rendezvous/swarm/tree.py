"""Drives Plumtree over a carrier: spreads envelopes, delivers those that arrive, and confirms."""

import functools
import logging
from collections.abc import Callable

import trio

from .._base.tasks import Alarm
from ..gossip import codec
from ..gossip.messages import BroadcastMessage
from ..gossip.plumtree import Plumtree
from ..gossip.settings import GossipConfig
from ..messages.batch import Batch
from ..messages.kinds import KINDS
from .carrier import Outlet
from .frames import Frame
from .inbox import Inbox
from .neighbors import Neighbors
from .receipts import Receipts

_PAUSE_SECONDS = 0.5
"""The longest that a relay stops reading. Two that waited for each other would wait for ever."""
_CONFIRM_SECONDS = 60.0
"""Enough for a full backlog on a slow link. A dead link ends long before."""

_log = logging.getLogger(__name__)


class Tree:
    def __init__(
        self,
        neighbors: Neighbors,
        inbox: Inbox,
        deliver: Callable[[Batch], None],
        config: GossipConfig,
        alarm: Alarm,
    ) -> None:
        self.state = Plumtree(config, inbox.acceptance_window, inbox.check)
        self._neighbors = neighbors
        self._deliver = deliver
        self._alarm = alarm
        self._receipts = Receipts(config.cache_retention)
        self._spread_count = 0
        self._confirmed_count = 0

    def congested(self) -> Outlet | None:
        return next((outlet for outlet in self._neighbors.outlets() if outlet.congested), None)

    def spread(self, batch: Batch, content: bytes) -> None:
        now = trio.current_time()
        self._spread_count += 1
        if not KINDS[batch.scope].relayed:
            self.state.broadcast_neighbors(content)
        elif id := self.state.broadcast(content, batch.author, now):
            self._receipts.sent(id, tuple(self.state.eager), now)
        else:
            _log.warning("not sent: an interop swarm drops a payload that it saw in the last 90 s")
        self._act()

    def receive(self, peer: bytes, message: BroadcastMessage) -> None:
        batch = self.state.handle(peer, message, trio.current_time())
        self._act()
        if batch is not None:
            self._deliver(batch)

    async def pace(self, peer: bytes) -> None:
        """Hold `peer` back while we cannot pass its messages on, so that their author waits."""
        for outlet in self._neighbors.outlets():
            if outlet.congested and outlet.peer != peer:
                with trio.move_on_after(_PAUSE_SECONDS):
                    await outlet.wait_room()

    async def confirm(self) -> bool:
        """Whether a neighbour says that it has read all that we spread."""
        count, unread = self._spread_count, self._receipts.outstanding(trio.current_time())
        for is_retry in (False, True):
            if is_retry and unread:
                unread = {id: self.state.resend(id) for id in unread}
                self._act()
            if unread or (not is_retry and self._confirmed_count < count):
                if readers := await self._ping_neighbors():
                    self._confirmed_count = max(self._confirmed_count, count)
                for id in [id for id in unread if not readers.isdisjoint(unread[id])]:
                    del unread[id]
                    self._receipts.read(id)
        return self._confirmed_count >= count and not unread

    def neighbor_up(self, peer: bytes) -> None:
        self.state.neighbor_up(peer, self._neighbors.carrier.admitted[peer].listening_since)
        self._act()

    def neighbor_down(self, peer: bytes, reason: str) -> None:
        self.state.neighbor_down(peer)

    def tick(self, now: float) -> None:
        self.state.tick(now)
        self._act()

    async def _ping_neighbors(self) -> set[bytes]:
        """Those that have read all that we sent them, and did so as our neighbours."""
        readers = set()

        def on_read(peer: bytes) -> None:
            if peer in self._neighbors.ids:
                readers.add(peer)

        with trio.move_on_after(_CONFIRM_SECONDS):
            async with trio.open_nursery() as nursery:
                for outlet in self._neighbors.outlets():
                    nursery.start_soon(outlet.confirm, functools.partial(on_read, outlet.peer))
        return readers

    def _act(self) -> None:
        for peers, message in self.state.sends:
            self._neighbors.carrier.send(peers, Frame.GOSSIP, codec.encode(message))
        self.state.sends.clear()
        self._alarm.advance_to(self.state.deadline)
