"""Dials the peers that we want for neighbours, and then has the overlay ask them.

The link comes first, so that a dead address does not use up the one real Join.
"""

import contextlib
import enum
from collections.abc import Sequence

import trio

from .._base.tasks import Alarm
from ..errors import LinkError
from ..peers import Peer
from .join_reports import JoinReports
from .neighbors import Neighbors
from .overlay import Overlay

_MAX_DIALS = 64
"""Twice the 30 peers that the five records of one minute can name."""


class _Purpose(enum.Enum):
    ENTRY = enum.auto()
    """We have no neighbour, and any one will do."""
    BRIDGE = enum.auto()
    """We want this very peer, which may be in another swarm."""
    REDIAL = enum.auto()
    """It was our neighbour. Nobody asked for this, so a failure is not reported."""


class Joiner:
    def __init__(
        self,
        nursery: trio.Nursery,
        neighbors: Neighbors,
        overlay: Overlay,
        reports: JoinReports,
        alarm: Alarm,
    ) -> None:
        self._nursery = nursery
        self._neighbors = neighbors
        self._overlay = overlay
        self._reports = reports
        self._alarm = alarm
        self._dialling: set[Peer] = set()

    async def join(self, peers: Sequence[Peer], *, each: bool = False) -> None:
        """A node with no neighbour needs only one of them to make room, unless `each` is set."""
        await trio.lowlevel.checkpoint()
        for peer in peers:
            self._start(peer, _Purpose.BRIDGE if each or self._neighbors.ids else _Purpose.ENTRY)

    def recall(self, peers: Sequence[Peer]) -> None:
        """Dial the neighbours of our last run, as if they had just vanished."""
        for peer in peers:
            self._reports.redials.add(peer, trio.current_time(), wait=0)
        self._alarm.advance_to(self._reports.redials.deadline)

    async def redial_now(self) -> None:
        """Try each lost neighbour at once. Return when one is back, or none can be reached."""

        async def dial(peer: Peer) -> None:
            with contextlib.suppress(LinkError):
                await self._neighbors.carrier.connect(peer)
                if self._is_wanted(peer):
                    self._overlay.invite(peer)
                while not self._neighbors.ids:
                    await self._reports.joined.wait()
                nursery.cancel_scope.cancel()

        async with trio.open_nursery() as nursery:
            for peer in self._reports.redials.peers():
                nursery.start_soon(dial, peer)

    def tick(self, now: float) -> None:
        for peer in self._reports.redials.take_due(now):
            self._start(peer, _Purpose.REDIAL)
        self._alarm.advance_to(self._reports.redials.deadline)

    def _is_wanted(self, peer: Peer) -> bool:
        is_known = peer.id == self._neighbors.own_id or peer.id in self._neighbors.ids
        return not (is_known or self._overlay.has_left)

    def _start(self, peer: Peer, purpose: _Purpose) -> None:
        if not self._is_wanted(peer) or peer in self._dialling:
            return
        if len(self._dialling) < _MAX_DIALS:
            self._dialling.add(peer)
            self._nursery.start_soon(self._dial, peer, purpose)
        elif purpose is not _Purpose.REDIAL:
            self._reports.failed(peer.id, LinkError("too many joins are under way"))

    async def _dial(self, peer: Peer, purpose: _Purpose) -> None:
        try:
            await self._neighbors.carrier.connect(peer)
        except LinkError as error:
            if purpose is not _Purpose.REDIAL:
                self._reports.failed(peer.id, error)
            return
        finally:
            self._dialling.remove(peer)
        if not self._is_wanted(peer):
            return
        if purpose is _Purpose.REDIAL:
            self._overlay.invite(peer)
        else:
            self._reports.begun(peer.id)
            self._overlay.join(peer, insist=purpose is _Purpose.BRIDGE)
