"""Puts the parts of one topic's swarm together, and gives the actors their view of it."""

import functools
import logging
from collections.abc import AsyncIterator, Sequence
from random import Random
from typing import NoReturn

import trio

from .._base.tasks import Alarm
from ..events import Event
from ..gossip.settings import GossipConfig
from ..messages.batch import Batch
from ..peers import Peer
from .announcements import Announcements
from .archive import Archive, decline_sync
from .dispatch import Dispatcher
from .frames import Frame
from .inbox import Inbox
from .join_reports import JoinReports
from .joiner import Joiner
from .neighbors import Neighbors
from .outbox import Outbox
from .overlay import NeighborListener, Overlay
from .redial import Redials
from .sender import Sender
from .tree import Tree

_LINGER_SECONDS = 0.9
"""With the goodbyes that follow, a program still ends in about a second."""
_KEPT_HINT = ". Peers with a history will fetch the broadcasts after our next start"

_log = logging.getLogger(__name__)


class TopicSwarm:
    def __init__(
        self,
        nursery: trio.Nursery,
        *,
        neighbors: Neighbors,
        inbox: Inbox,
        outbox: Outbox,
        archive: Archive | None,
        announcements: Announcements,
        redial_for: float,
        config: GossipConfig,
        random: Random,
    ) -> None:
        self.links = neighbors
        self.inbox = inbox
        self.archive = archive
        self._announcements = announcements
        self._alarm = alarm = Alarm()

        def deliver(batch: Batch) -> None:
            inbox.deliver(batch, archive.keep(batch) if archive else batch.messages)

        self.tree = Tree(neighbors, inbox, deliver, config, alarm)
        self.sender = Sender(outbox, neighbors, self.tree, inbox, archive)
        self._reports = JoinReports(inbox, Redials(redial_for, random), alarm)
        listeners: list[NeighborListener] = [announcements, self.tree]
        listeners += [] if archive is None else [archive]
        listeners += [self._reports, self.sender]
        self._overlay = Overlay(nursery, neighbors, self._reports, listeners, alarm)
        self.joiner = Joiner(nursery, neighbors, self._overlay, self._reports, alarm)
        carrier = neighbors.carrier
        handlers = {
            **carrier.frame_handlers(),
            Frame.ANNOUNCE: announcements.receive,
            Frame.SYNC: archive.receive if archive else functools.partial(decline_sync, carrier),
        }
        self.dispatcher = Dispatcher(neighbors, self._overlay, self.tree, inbox, handlers)

    def start(self, nursery: trio.Nursery) -> None:
        nursery.start_soon(self._tick_forever)
        nursery.start_soon(self.sender.run)
        if self.archive is not None:
            nursery.start_soon(self.archive.run)

    async def wait_joined(self) -> None:
        await trio.lowlevel.checkpoint()
        while not self.links.ids:
            self.sender.check_open()
            await self._reports.joined.wait()

    async def leave(self) -> None:
        """Give the last messages a moment, even if we are being cancelled, and say goodbye."""
        outbox = self.sender.outbox
        try:
            if self.links.ids and outbox.queued:
                with trio.move_on_after(_LINGER_SECONDS, shield=True):
                    await self.sender.flush()
        finally:
            self.sender.close()
            self._overlay.leave()
            self.inbox.close()
            self._reports.joined.ring()
            if outbox:
                is_kept = self.archive is not None and self.archive.outlives_us
                _log.warning(
                    "%d message(s) were never sent: no neighbour took them before we left%s",
                    len(outbox),
                    _KEPT_HINT if is_kept else "",
                )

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
            for part in (self._overlay, self.tree, self.joiner):
                part.tick(now)
