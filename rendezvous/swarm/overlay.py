"""One topic's place in its swarm: drives HyParView and Plumtree over a carrier.

A frame is handled in the task of the link that brought it, with no queue in between. Every
method that changes state is synchronous and ends in `_act`, which carries out what the state
machines ask for.
"""

import enum
import functools
import logging
from collections.abc import AsyncIterator, Callable, Sequence
from random import Random
from typing import TYPE_CHECKING, NoReturn

import trio

from .. import cbor
from ..errors import ClockSkewError, LinkError, RefusedError, UntrustedError
from ..events import Event, JoinFailed, NeighborDown, NeighborUp
from ..gossip.hyparview import Down, HyParView, Send, Up
from ..gossip.messages import BroadcastMessage, Disconnect, GossipMessage, PeerInfo
from ..gossip.plumtree import Plumtree
from ..gossip.settings import GossipConfig
from ..history.batch import Batch, Scope
from ..peers import Id, Peer
from ..tasks import Alarm, Bell
from .announcements import Announcement, Announcements
from .carrier import Carrier, CarrierHandler, Outlet
from .inbox import Inbox
from .outbox import Outbox
from .receipts import Receipts
from .redial import Redials

if TYPE_CHECKING:
    from .archive import Archive

_MAX_JOINS = 64
_PAUSE_SECONDS = 0.5
_CONFIRM_SECONDS = 60.0

_log = logging.getLogger(__name__)


class _Purpose(enum.Enum):
    ENTRY = enum.auto()
    BRIDGE = enum.auto()
    REDIAL = enum.auto()


class Overlay:
    def __init__(
        self,
        nursery: trio.Nursery,
        *,
        local_peer: Callable[[], Peer],
        make_carrier: Callable[[CarrierHandler], Carrier],
        archive: "Archive | None",
        inbox: Inbox,
        outbox: Outbox,
        announcements: Announcements,
        redials: Redials,
        config: GossipConfig,
        random: Random,
    ) -> None:
        self.local_peer = local_peer
        self.inbox = inbox
        self.outbox = outbox
        self.carrier = make_carrier(self)
        self.views = HyParView(
            self.carrier.to_info(local_peer()), config, random, trio.current_time()
        )
        self.tree = Plumtree(config, inbox.acceptance_window, inbox.check)
        self._nursery = nursery
        self.archive = archive
        self._announcements = announcements
        self._redials = redials
        self._dialling: set[Peer] = set()
        self._joining: set[bytes] = set()
        self._confirmed = 0
        self._receipts = Receipts(config.cache_retention)
        self._closed = False
        self._joined = Bell()
        self._alarm = Alarm(self._tick, self.views.deadline)
        outbox.try_send = self._try_send
        nursery.start_soon(self._alarm.run)
        nursery.start_soon(self._send_forever)
        if archive is not None:
            nursery.start_soon(archive.run, self.carrier.send_sync)

    # What the actors and the topic see.

    def neighbors(self) -> list[Peer]:
        return [self.carrier.to_peer(PeerInfo(*entry)) for entry in self.views.active.items()]

    def recent_hashes(self) -> list[bytes]:
        return self.inbox.recent_hashes()

    def events(self) -> AsyncIterator[Event]:
        return self.inbox.changes.reader()

    async def join_peers(self, peers: Sequence[Peer], *, each: bool = False) -> None:
        """A node with no neighbour needs only one of them to make room, unless `each` is set."""
        await trio.lowlevel.checkpoint()
        for peer in peers:
            self._start_dial(peer, _Purpose.BRIDGE if each or self.views.active else _Purpose.ENTRY)

    def announce(self, minute: int) -> None:
        self.receive_announcements(None, [(minute, self.views.me.id)])

    def announced(self, minute: int) -> frozenset[bytes]:
        return self._announcements.of(minute)

    async def wait_joined(self) -> None:
        await trio.lowlevel.checkpoint()
        while not self.views.active:
            self.outbox.check_open()
            await self._joined.wait()

    async def flush(self) -> bool:
        """Wait until the queue is sent. True if a neighbour then confirms that it read it all."""
        await self.outbox.wait_taken()
        sent, unread = self.outbox.sent, self._receipts.outstanding(trio.current_time())
        for is_retry in (False, True):
            if is_retry and unread:
                unread = {id: self.tree.resend(id) for id in unread}
                self._act_on_tree()
            if unread or (not is_retry and self._confirmed < sent):
                if readers := await self._ping_neighbors():
                    self._confirmed = max(self._confirmed, sent)
                for id in [id for id in unread if not readers.isdisjoint(unread[id])]:
                    del unread[id]
                    self._receipts.read(id)
        return self._confirmed >= sent and not unread

    async def _ping_neighbors(self) -> set[bytes]:
        """Those that have read all that we sent them, and did so as our neighbours."""
        readers = set()

        def on_read(peer: bytes) -> None:
            if peer in self.views.active:
                readers.add(peer)

        with trio.move_on_after(_CONFIRM_SECONDS):
            async with trio.open_nursery() as nursery:
                for link in self.neighbor_links():
                    nursery.start_soon(link.confirm, functools.partial(on_read, link.peer))
        return readers

    def neighbor_links(self) -> list[Outlet]:
        members = self.carrier.members
        return [members[peer].outlet for peer in self.views.active if peer in members]

    def leave(self) -> None:
        self._closed = True
        self._store_unsent()
        self.outbox.close()
        self.views.leave()
        self._act()
        self.inbox.close()
        self._joined.ring()

    # What the carrier reports.

    def receive(self, peer: bytes, message: GossipMessage) -> None:
        if isinstance(message, BroadcastMessage):
            batch = self.tree.handle(peer, message, trio.current_time())
            self._act_on_tree()
            if batch is not None:
                self.inbox.deliver(
                    batch, self.archive.keep(batch) if self.archive else batch.messages
                )
        else:
            was_asked = self.views.is_pending(peer)
            self._refresh_me()
            self.views.handle(peer, message, trio.current_time())
            if was_asked and isinstance(message, Disconnect):
                self._end_join(peer, LinkError("it has no room for us"))
            self._act()

    def receive_announcements(self, peer: bytes | None, heard: list[Announcement]) -> None:
        if new := self._announcements.add(heard):
            self.carrier.send_announcements([p for p in self.views.active if p != peer], new)

    def receive_sync(self, peer: bytes, body: bytes) -> None:
        if self.archive is not None:
            self.archive.receive(peer, body)
            return
        match cbor.decode(body):
            case {"request": int(number)}:  # An empty reply says that we keep no history.
                self.carrier.send_sync([peer], cbor.encode({"reply": number}))

    def lost(self, peer: bytes, error: LinkError) -> None:
        now = trio.current_time()
        if peer in self.views.active and not (isinstance(error, RefusedError) and error.by_us):
            self._redials.add(self.carrier.to_peer(PeerInfo(peer, self.views.active[peer])), now)
        self._end_join(peer, error)
        self.views.lost(peer, str(error), now)
        self._act()

    def needs(self, peer: bytes) -> bool:
        return peer in self.views.active

    async def pace(self, peer: bytes) -> None:
        """Hold `peer` back while we cannot pass its messages on, so that their author waits."""
        await self.inbox.messages.let_readers_catch_up()
        await self.inbox.events.let_readers_catch_up()
        # The pause is bounded: two nodes that waited for each other would wait for ever.
        for link in self.neighbor_links():
            if link.congested and link.peer != peer:
                with trio.move_on_after(_PAUSE_SECONDS):
                    await link.wait_room()

    # The driver.

    def _start_dial(self, peer: Peer, purpose: _Purpose) -> None:
        known = peer.id == self.views.me.id or peer.id in self.views.active
        if known or self._closed or peer in self._dialling:
            return
        if len(self._dialling) < _MAX_JOINS:
            self._dialling.add(peer)
            self._nursery.start_soon(self._dial, peer, purpose)
        elif purpose is not _Purpose.REDIAL:
            self._report_failure(peer.id, LinkError("too many joins are under way"))

    async def _dial(self, peer: Peer, purpose: _Purpose) -> None:
        # The link comes first, so that a dead address does not use up the one real Join.
        try:
            await self.carrier.connect(peer)
        except LinkError as error:
            if purpose is not _Purpose.REDIAL:
                self._report_failure(peer.id, error)
            return
        finally:
            self._dialling.remove(peer)
        if self._closed or peer.id in self.views.active:
            return
        self._refresh_me()
        if purpose is not _Purpose.REDIAL:
            self._joining.add(peer.id)
            self.views.join(
                self.carrier.to_info(peer), trio.current_time(), insist=purpose is _Purpose.BRIDGE
            )
        else:
            self.views.invite(self.carrier.to_info(peer), trio.current_time())
        self._act()

    def _end_join(self, peer: bytes, error: LinkError) -> None:
        if peer in self._joining:
            self._joining.remove(peer)
            self._report_failure(peer, error)

    def _report_failure(self, peer: bytes, error: LinkError) -> None:
        offset = error.offset if isinstance(error, ClockSkewError) else None
        refused, untrusted = isinstance(error, RefusedError), isinstance(error, UntrustedError)
        self.inbox.emit(JoinFailed(Id(peer), str(error), refused, offset, untrusted))

    def _tick(self) -> None:
        now = trio.current_time()
        if now >= self.views.deadline:
            self._refresh_me()
            self.views.tick(now)
        self.tree.tick(now)
        for peer in self._redials.take_due(now):
            self._start_dial(peer, _Purpose.REDIAL)
        self._act()

    async def _send_forever(self) -> NoReturn:
        warned = False
        while True:
            if not (self.outbox and self.views.active):
                self._store_unsent()
                await self.outbox.filled.wait()
            elif busy := next((link for link in self.neighbor_links() if link.congested), None):
                await busy.wait_room()
            elif (early := self.outbox.too_early_by()) > 0:
                if not warned:
                    _log.warning(
                        "the clock stepped back, so messages must wait %.0f s; "
                        "or restart without clock.json in the data directory",
                        early,
                    )
                warned = True
                await trio.sleep(min(early + 0.001, 1))
            else:
                warned = False
                self._broadcast(self.outbox.take())

    def _store_unsent(self) -> None:
        """With nobody to take them, messages still go into the history, and outlive us."""
        while self.archive is not None and (batch := self.outbox.sign_ahead()):
            self.archive.keep(batch)

    def _try_send(self) -> None:
        is_open = self.views.active and not any(link.congested for link in self.neighbor_links())
        if is_open and self.outbox.too_early_by() <= 0:
            self._broadcast(self.outbox.take())

    def _broadcast(self, batch: Batch) -> None:
        content = self.outbox.encode(batch)
        if self.archive is not None:
            self.archive.keep(batch)
        if batch.scope is Scope.NEIGHBORS:
            self.tree.broadcast_neighbors(content)
        elif not (id := self.tree.broadcast(content, batch.author, trio.current_time())):
            _log.warning("not sent: an interop swarm drops a payload that it saw in the last 90 s")
        else:
            self._act_on_tree()
            self._receipts.sent(id, tuple(self.tree.eager), trio.current_time())
            self.inbox.note_seen(batch.messages if batch.scope is Scope.SWARM else ())
        self._act()

    def _refresh_me(self) -> None:
        self.views.me = self.carrier.to_info(self.local_peer())

    def _act(self) -> None:
        if self.views.output:
            self._act_on_membership()
        self._alarm.advance_to(min(self.views.deadline, self._redials.deadline))
        self._act_on_tree()

    def _act_on_tree(self) -> None:
        if sends := self.tree.sends:
            for peers, message in sends:
                self.carrier.send(peers, message)
            sends.clear()
        self._alarm.advance_to(self.tree.deadline)

    def _act_on_membership(self) -> None:
        output, self.views.output = self.views.output, []
        # Sends go first: a peer heeds us only once our Neighbor has reached it.
        for effect in output:
            if isinstance(effect, Send) and (
                not self._closed or effect.peer.id in self.carrier.members
            ):
                self.carrier.reach(effect.peer, effect.message)
        for effect in output:
            if isinstance(effect, Up):
                self._on_up(effect.peer)
            elif isinstance(effect, Down):
                self.tree.neighbor_down(effect.peer)
                if self.archive is not None:
                    self.archive.neighbor_down(effect.peer)
                self.inbox.emit(NeighborDown(Id(effect.peer), effect.reason))

    def _on_up(self, peer: bytes) -> None:
        self._joining.discard(peer)
        self._redials.discard(peer)
        self.tree.neighbor_up(peer, self.carrier.members[peer].listening_since)
        if known := self._announcements.all():
            self.carrier.send_announcements([peer], known)
        if self.archive is not None:
            self.archive.neighbor_up(peer)
        self.inbox.emit(NeighborUp(Id(peer)))
        self.outbox.filled.ring()
        self._joined.ring()
