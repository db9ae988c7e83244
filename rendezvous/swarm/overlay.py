"""A topic's neighbours: drives HyParView over a carrier, and tells its listeners of each change.

Every method that changes the views is synchronous and ends in `_act`, which carries out what the
state machine asks for.
"""

from collections.abc import Sequence
from typing import Protocol

import trio

from .._base.tasks import Alarm
from ..errors import LinkError
from ..events import NO_ROOM
from ..gossip.hyparview import Down, Send, Up
from ..gossip.messages import Disconnect, MembershipMessage
from ..peers import Peer
from .carrier import Opener
from .join_reports import JoinReports
from .neighbors import Neighbors


class NeighborListener(Protocol):
    def neighbor_up(self, peer: bytes) -> None: ...

    def neighbor_down(self, peer: bytes, reason: str) -> None: ...


class Overlay:
    def __init__(
        self,
        nursery: trio.Nursery,
        neighbors: Neighbors,
        reports: JoinReports,
        listeners: Sequence[NeighborListener],
        alarm: Alarm,
    ) -> None:
        self.has_left = False
        self._nursery = nursery
        self._neighbors = neighbors
        self._views = neighbors.views
        self._carrier = neighbors.carrier
        self._reports = reports
        self._listeners = listeners
        self._alarm = alarm
        alarm.advance_to(self._views.deadline)

    def join(self, peer: Peer, *, insist: bool) -> None:
        """Without `insist`, a join that follows another succeeds only where there is room."""
        self._neighbors.refresh_own_route()
        self._views.join(self._carrier.to_info(peer), trio.current_time(), insist=insist)
        self._act()

    def invite(self, peer: Peer) -> None:
        """Become the neighbour of one peer, without stirring the rest of its swarm."""
        self._neighbors.refresh_own_route()
        self._views.invite(self._carrier.to_info(peer), trio.current_time())
        self._act()

    def leave(self) -> None:
        self.has_left = True
        self._views.leave()
        self._act()

    def receive(self, peer: bytes, message: MembershipMessage) -> None:
        was_asked = self._views.is_pending(peer)
        self._neighbors.refresh_own_route()
        self._views.handle(peer, message, trio.current_time())
        if was_asked and isinstance(message, Disconnect):
            self._reports.ended(peer, LinkError(NO_ROOM))
        self._act()

    def lost(self, peer: bytes, error: LinkError) -> None:
        """The way to the peer ended, or could not be opened."""
        if peer in self._views.active:
            self._reports.vanished(self._neighbors.peer(peer), error)
        self._reports.ended(peer, error)
        self._views.lost(peer, str(error), trio.current_time())
        self._act()

    def tick(self, now: float) -> None:
        if now >= self._views.deadline:
            self._neighbors.refresh_own_route()
            self._views.tick(now)
        self._act()

    def _act(self) -> None:
        output, self._views.output = self._views.output, []
        # Sends go first: a peer heeds us only once our Neighbor has reached it.
        for effect in output:
            if isinstance(effect, Send):
                self._send(effect)
        for effect in output:
            for listener in self._listeners:
                if isinstance(effect, Up):
                    listener.neighbor_up(effect.peer)
                elif isinstance(effect, Down):
                    listener.neighbor_down(effect.peer, effect.reason)
        self._alarm.advance_to(self._views.deadline)

    def _send(self, effect: Send) -> None:
        id = effect.peer.id
        if self.has_left and id not in self._carrier.admitted:
            return
        opener = self._carrier.reach(*effect, is_neighbor=id in self._views.active)
        if opener is not None:
            self._nursery.start_soon(self._open, id, opener)

    async def _open(self, peer: bytes, opener: Opener) -> None:
        try:
            await opener()
        except LinkError as error:
            self.lost(peer, error)
