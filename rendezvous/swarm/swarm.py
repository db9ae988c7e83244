"""Puts the parts of one topic's swarm together, and gives the actors their view of it."""

import functools
from collections.abc import AsyncIterator, Sequence
from typing import NamedTuple, NoReturn

import trio

from .._base.tasks import Alarm
from ..events import Event
from ..peers import Peer
from .announcements import Announcements
from .archive import Archive
from .catch_up import CatchUp, decline_sync
from .direct import Direct
from .dispatch import Dispatcher
from .frames import Frame
from .inbox import Inbox
from .join_reports import JoinReports
from .joiner import Joiner
from .leaving import linger, warn_of_losses
from .members import Members
from .neighbors import Neighbors
from .outbox import Outbox
from .overlay import NeighborListener, Overlay
from .redial import Redials
from .remembered import Remembered
from .sender import Sender
from .spreader import Spreader


class Services(NamedTuple):
    """The parts that an interop topic lacks. `catch_up` also needs a history."""

    catch_up: CatchUp | None = None
    members: Members | None = None
    direct: Direct | None = None


class TopicSwarm:
    def __init__(
        self,
        nursery: trio.Nursery,
        *,
        neighbors: Neighbors,
        inbox: Inbox,
        outbox: Outbox,
        archive: Archive | None,
        services: Services,
        announcements: Announcements,
        redials: Redials,
        remembered: Remembered | None,
        progress: NeighborListener,
        spreader: Spreader,
        alarm: Alarm,
    ) -> None:
        self.links = neighbors
        self.inbox = inbox
        self.archive = archive
        self.catch_up, self.members, self.direct = catch_up, members, direct = services
        self._announcements = announcements
        self._remembered = remembered
        self._alarm = alarm
        self.spreader = spreader
        self.sender = Sender(outbox, neighbors, spreader, inbox, archive)
        self._reports = JoinReports(inbox, redials, alarm)
        # Our entry goes before our messages, so that they arrive with our name.
        parts = (announcements, members, spreader, catch_up, remembered)
        listeners: list[NeighborListener] = [part for part in parts if part is not None]
        listeners += [self._reports, progress, self.sender]
        self._overlay = Overlay(nursery, neighbors, self._reports, listeners, alarm)
        self.joiner = Joiner(nursery, neighbors, self._overlay, self._reports, alarm)
        carrier = neighbors.carrier
        handlers = {
            **carrier.frame_handlers(),
            **spreader.frame_handlers(),
            **(members.frame_handlers() if members else {}),
            **(direct.frame_handlers() if direct else {}),
            Frame.ANNOUNCE: announcements.receive,
            Frame.SYNC: catch_up.receive if catch_up else functools.partial(decline_sync, carrier),
        }
        self.dispatcher = Dispatcher(
            neighbors, self._overlay, self.spreader, inbox, direct, handlers
        )

    def start(self, nursery: trio.Nursery) -> None:
        nursery.start_soon(self._tick_forever)
        nursery.start_soon(self.sender.run)
        for part in (self.archive, self.members, self.direct):
            if part is not None:
                nursery.start_soon(part.run)
        if self._remembered is not None:
            self.joiner.recall(self._remembered.load())
            nursery.start_soon(self._remembered.run)

    async def wait_joined(self) -> None:
        await trio.lowlevel.checkpoint()
        while not self.links.ids:
            self.sender.check_open()
            await self._reports.joined.wait()

    async def leave(self) -> None:
        """Give the last messages a moment, even if we are being cancelled, and say goodbye."""
        try:
            in_use = [] if self.direct is None else self.direct.links_in_use
            await linger(self.sender, self.spreader, self.links, self.joiner, in_use)
        finally:
            if self._remembered is not None:
                self._remembered.save()
            self.sender.close()
            self.spreader.close()
            if self.direct is not None:
                self.direct.close()
            if self.members is not None:
                self.members.leave()
            self._overlay.leave()
            self.inbox.close()
            self._reports.joined.ring()
            is_kept = self.archive is not None and self.archive.outlives_us
            warn_of_losses(len(self.sender.outbox), self.sender.unconfirmed, is_kept=is_kept)

    # These make it an `actors.AnnouncingSwarm`.

    def local_peer(self) -> Peer:
        return self.links.local_peer()

    def neighbors(self) -> list[Peer]:
        return self.links.peers()

    def recent_hashes(self) -> list[bytes]:
        return self.inbox.recent_hashes()

    def events(self) -> AsyncIterator[Event]:
        return self.inbox.changes.reader()

    async def join_peers(self, peers: Sequence[Peer]) -> None:
        await self.joiner.join(peers)

    def announce(self, minute: int) -> None:
        self._announcements.announce(minute)

    def announced(self, minute: int) -> frozenset[bytes]:
        return self._announcements.of(minute)

    async def _tick_forever(self) -> NoReturn:
        while True:
            await self._alarm.wait()
            now = trio.current_time()
            for part in (self._overlay, self.spreader, self.joiner):
                part.tick(now)
