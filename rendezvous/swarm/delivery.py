"""Drives numbered runs over a topic's links: a `Spreader` that loses nothing in silence.

Our own batches and others' go into one buffer. `Demand` decides from whom we take each run,
the ledger accounts for what comes, and one `Supply` for each neighbour serves it from the buffer.
Every entry point is synchronous and ends in `_act`, which sends what is due.
"""

import functools
import math

import trio

from .._base.tasks import Alarm, Bell
from ..errors import ProtocolError
from ..gossip import codec
from ..gossip.buffer import Buffer
from ..gossip.demand import Arrival, Demand
from ..gossip.messages import BroadcastMessage, Gossip
from ..gossip.run_messages import Forgot, Jump, Notes, Piece, Stop, Want
from ..gossip.runs import Held, Run
from ..gossip.settings import GossipConfig
from ..gossip.supply import Supply
from ..messages.batch import Batch
from ..messages.envelope import encode_envelope, encode_numbered
from ..messages.kinds import KINDS, Scope
from ..transport import Link
from ..transport.link import Source
from .archive import Archive
from .confirmations import Confirmations
from .frames import Frame, FrameHandlers
from .inbox import Inbox
from .ledger import Ledger
from .neighbors import Neighbors
from .outbox import Outbox
from .released import ReleasedMembers
from .sessions import Sessions
from .spreader import Wait
from .tree import Tree

_ANSWER_SECONDS = 2.0
"""A live neighbour confirms a small message sooner than this."""

_FRAMES = {
    Notes: Frame.NOTES,
    Want: Frame.WANT,
    Stop: Frame.STOP,
    Piece: Frame.PIECE,
    Jump: Frame.JUMP,
    Forgot: Frame.FORGOT,
}


class Delivery:
    def __init__(
        self,
        *,
        topic_hash: bytes,
        sessions: Sessions,
        neighbors: Neighbors,
        buffer: Buffer,
        inbox: Inbox,
        outbox: Outbox,
        archive: Archive | None,
        config: GossipConfig,
        alarm: Alarm,
    ) -> None:
        self.buffer = buffer
        self.tree = Tree(neighbors, inbox, config, alarm)
        self._sessions = sessions
        self._neighbors = neighbors
        self._inbox = inbox
        self._outbox = outbox
        self._recall = archive.recall if archive else None
        self._config = config
        self._alarm = alarm
        self._supplies: dict[bytes, Supply] = {}
        self._outlets: dict[bytes, tuple[Link, Source]] = {}
        self._demand = Demand(buffer, self._supplies, config)
        self._confirmations = Confirmations()
        self._released = ReleasedMembers(self.tree, sessions, buffer, self._confirmations)
        self._ledger = Ledger(topic_hash, buffer, inbox, archive, self._released)
        self._room = Bell()
        self._sweep_at = math.inf
        # Neighbours ask for it as soon as they link, so that our first message waits for nothing.
        self._own_run(Scope.SWARM)

    @property
    def unconfirmed(self) -> int:
        return len(self._confirmations)

    @property
    def lost(self) -> int:
        return self._confirmations.lost

    @property
    def progress(self) -> int:
        return sum(link.window.read_bytes >> 10 for link, _ in self._outlets.values())

    def envelope_counts(self) -> tuple[int, int]:
        demand, tree = self._demand, self.tree.state
        return demand.batches + tree.payloads, demand.duplicates + tree.duplicates

    def is_eager(self, peer: bytes) -> bool:
        supply = self._supplies.get(peer)
        if supply is None:
            return peer in self.tree.state.eager
        return any(run.next for run in supply.cursors)

    def frame_handlers(self) -> FrameHandlers:
        return {
            Frame.NOTES: self._on_notes,
            Frame.WANT: self._on_want,
            Frame.STOP: self._on_stop,
            Frame.PIECE: self._on_piece,
            Frame.JUMP: self._on_jump,
            Frame.FORGOT: self._on_forgot,
        }

    def obstacle(self, scope: Scope) -> Wait | None:
        is_relayed = KINDS[scope].relayed
        for outlet in self._released.links.values() if is_relayed else self._neighbors.outlets():
            if outlet.congested:
                return outlet.wait_room
        if is_relayed and self.buffer.must_wait(run := self._own_run(scope)):
            return functools.partial(self._wait_for_room, run)
        return None

    def spread(self, batch: Batch) -> None:
        if (span := batch.span) is None:
            self._send_to_neighbors(batch)
            return
        run, now = self._own_run(batch.scope), trio.current_time()
        self._confirmations.sent(run, span.first, span.end)
        self._pass_on(run, Held(span.first, span.end, encode_numbered(batch), now), batch, now)

    async def wait_confirmed(self) -> bool:
        for run in self._confirmations.gaps:
            self._ask_for_notes(run, trio.current_time())
        return await self._confirmations.wait(self._is_on_its_way)

    def receive(self, peer: bytes, message: BroadcastMessage) -> None:
        if (batch := self.tree.receive(peer, message)) is None:
            return
        now = trio.current_time()
        if not KINDS[batch.scope].relayed or self._released.new_when_plain(batch, now):
            self._ledger.deliver(batch)
            self._sweep_soon(now)

    async def pace(self, peer: bytes) -> None:
        await self.tree.pace(peer)

    def neighbor_up(self, peer: bytes) -> None:
        link, now = self._sessions.link_to(peer), trio.current_time()
        if (admitted := self._sessions.admitted[peer]).is_onlooker:
            return
        since = admitted.listening_since
        if link.session.version < 2:
            self._released.neighbor_up(link, since)
        else:
            self.buffer.neighbor_up(peer, since)
            supply = Supply(
                peer, link.window, self.buffer, self._supplies, self._recall, self._config
            )
            self._supplies[peer] = supply
            self._outlets[peer] = (link, functools.partial(self._next_frame, supply))
            for run in self.buffer.runs.values():
                if supply.concerns(run, now):
                    supply.tell(run, now, is_question=run in self._confirmations.gaps)
        self.tree.neighbor_up(peer)
        self._neighbors_changed(now)
        self._confirmations.changed.ring()
        self._act(now)

    def neighbor_down(self, peer: bytes, reason: str) -> None:
        now = trio.current_time()
        self.tree.state.neighbor_down(peer)
        self._released.neighbor_down(peer)
        self._confirmations.neighbor_down(peer)
        if self._supplies.pop(peer, None) is not None:
            del self._outlets[peer]
            self.buffer.neighbor_down(peer, now)
            self._forget_runs()
            self._demand.neighbor_down(peer, now)
        self._neighbors_changed(now)
        self._act(now)

    def tick(self, now: float) -> None:
        self.tree.tick(now)
        if now >= self._sweep_at:
            self._sweep_at = self.buffer.sweep(now)
            if self._released.sweep(now - 2 * self._config.cache_retention):
                self._sweep_soon(now)
            self._use_room(now)
        self._demand.tick(now)
        self._ledger.report_holes(now)
        self._act(now)

    def close(self) -> None:
        self._ledger.report_holes(math.inf)
        for peer, supply in self._supplies.items():
            self._send(peer, supply.last_notes())

    def _on_notes(self, peer: bytes, body: bytes) -> None:
        notes, now = Notes.decode(body), trio.current_time()
        if (supply := self._supplies.get(peer)) is None:
            return
        self._demand.hear_speed(peer, notes.is_slow, now)
        for note in notes.notes:
            if (run := self.buffer.mentioned(note.run, peer)) is None:
                continue
            is_first_word = peer not in run.claims
            claim = run.hear(peer, note.next, now)
            claim.first, claim.noted = note.first, note.next
            if run.is_ours and note.next <= run.next:
                self._confirmations.held(run, note.unbroken_from, note.next)
            if run.is_placed and note.next <= run.next:
                if note.is_question or (is_first_word and note.next < run.next):
                    supply.tell(run, now)
            elif note.is_question:
                claim.asks_at = note.next
            self.buffer.release(run, now)
            self._demand.review(run, now)
        self._use_room(now)
        self._act(now)

    def _on_want(self, peer: bytes, body: bytes) -> None:
        want, now = Want.decode(body), trio.current_time()
        run, supply = self.buffer.runs.get(want.run), self._supplies.get(peer)
        if supply is None:
            return
        if run is None or not run.is_placed:
            self._send(peer, Forgot(want.run))
            return
        at_most = self._first_stranded(run, now)
        if (jump := supply.want(run, want, now, at_most=at_most)) is not None:
            self._send(peer, jump)
        self.buffer.release(run, now)
        self._demand.review(run, now)
        self._use_room(now)
        self._act(now)

    def _on_stop(self, peer: bytes, body: bytes) -> None:
        run, supply = self.buffer.runs.get(Stop.decode(body).run), self._supplies.get(peer)
        if run is not None and supply is not None:
            supply.stop(run)

    def _on_forgot(self, peer: bytes, body: bytes) -> None:
        if (run := self.buffer.runs.get(Forgot.decode(body).run)) is not None:
            self._demand.on_forgot(peer, run, now := trio.current_time())
            self._act(now)

    def _on_piece(self, peer: bytes, body: bytes) -> None:
        now = trio.current_time()
        if (arrival := self._demand.on_piece(peer, Piece.decode(body), now)) is not None:
            self._accept(peer, arrival, now)
        self._act(now)

    def _on_jump(self, peer: bytes, body: bytes) -> None:
        jump, now = Jump.decode(body), trio.current_time()
        if (run := self._demand.on_jump(peer, jump, now)) is not None:
            has_skipped = run.is_placed
            self._ledger.jump(run, jump, now)
            for supply in self._supplies.values():
                supply.moved(run, 0, now)
            self._demand.moved(run, now, has_skipped=has_skipped)
            if run.next < jump.number:
                self._demand.ask_again(run, now)
            self._sweep_soon(now)
        self._act(now)

    def _accept(self, peer: bytes, arrival: Arrival, now: float) -> None:
        run, held, has_one_sender = arrival
        try:
            batch = self._ledger.open(run, held)
        except ProtocolError:
            self._inbox.rejected += 1
            if has_one_sender:
                raise
            self._demand.ask_again(run, now)
            return
        if has_skipped := held.first > run.next:
            self._ledger.skip_to_batch(run, held, batch, now)
        new = self._ledger.admit(run, held, batch, peer)
        self._pass_on(run, held, batch, now)
        if new is not None:
            self._ledger.deliver(new)
        self._demand.moved(run, now, has_skipped=has_skipped)

    def _pass_on(self, run: Run, held: Held, batch: Batch, now: float) -> None:
        self._ledger.add(run, held, batch, now)
        for supply in self._supplies.values():
            supply.moved(run, len(held.content), now)
        self._released.pass_on(run, held, now)
        self._sweep_soon(now)
        self._act(now)

    def _send_to_neighbors(self, batch: Batch) -> None:
        peers = self._neighbors.readers()
        body = codec.encode(Gossip.of(encode_envelope(batch), None))
        self._sessions.send(peers, Frame.GOSSIP, body, is_bulk=True)
        ticket = self._confirmations.sent_to(set(peers), len(batch.messages))
        for peer in peers:
            on_read = functools.partial(self._confirmations.read, ticket, peer)
            self._sessions.link_to(peer).when_read(on_read)

    def _own_run(self, scope: Scope) -> Run:
        return self.buffer.own_run(self._outbox.run_ids[scope])

    def _is_on_its_way(self, run: Run, end: int) -> bool:
        """Whether a neighbour has yet to say how it fared with one of our unconfirmed messages."""
        claims = (run.claims.get(peer) for peer in self._supplies)
        if any(claim is None or claim.noted < end for claim in claims):
            return True
        return any(link.is_awaiting_pong for link in self._released.links.values())

    def _first_stranded(self, run: Run, now: float) -> int:
        """What we sent into a dead link goes to whoever comes next, as what is queued does."""
        held = run.batch_from(number := self._confirmations.first_on_offer(run))
        is_fresh = held is not None and now < held.said_at + _ANSWER_SECONDS
        return run.next if is_fresh and len(self._neighbors.readers()) > 1 else number

    def _ask_for_notes(self, run: Run, now: float) -> None:
        for supply in self._supplies.values():
            supply.tell(run, now, is_question=True)
        self._act(now)

    async def _wait_for_room(self, run: Run) -> None:
        self._ask_for_notes(run, trio.current_time())
        while self._neighbors.readers() and self.buffer.must_wait(run):
            await self._room.wait()

    def _neighbors_changed(self, now: float) -> None:
        self.buffer.is_alone = not self._neighbors.readers()
        self.buffer.trim(now)
        self._use_room(now)

    def _use_room(self, now: float) -> None:
        self._room.ring()
        self._demand.resume(now)

    def _forget_runs(self) -> None:
        while self.buffer.forgotten:
            run = self.buffer.forgotten.pop()
            self._demand.forget(run)
            for supply in self._supplies.values():
                if run in supply.cursors:
                    self._send(supply.peer, Forgot(run.id))
                supply.forget(run)

    def _sweep_soon(self, now: float) -> None:
        if self._sweep_at == math.inf:
            self._sweep_at = now + self._config.cache_retention / 8
            self._alarm.advance_to(self._sweep_at)

    def _send(self, peer: bytes, message: Notes | Want | Stop | Jump) -> None:
        self._sessions.send([peer], _FRAMES[type(message)], message.encode())

    def _next_frame(self, supply: Supply, limit: int) -> bytes | None:
        now = trio.current_time()
        if self._supplies.get(supply.peer) is not supply or not supply.has_work(now):
            return None
        message = supply.next_message(limit, now)
        if isinstance(message, Piece):
            return self._sessions.frame(Frame.PIECE, message.head()) + message.data
        return self._sessions.frame(_FRAMES[type(message)], message.encode()) if message else b""

    def _act(self, now: float) -> None:
        demand = self._demand
        self._forget_runs()
        for peer, message in demand.sends:
            self._send(peer, message)
        demand.sends.clear()
        deadline = min(demand.deadline, self._sweep_at, self._ledger.deadline)
        # Slow links go last, so that a faster one has the first turn at a batch.
        busy = [supply for supply in self._supplies.values() if supply.has_work(now)]
        for supply in sorted(busy, key=_slowness) if len(busy) > 1 else busy:
            link, source = self._outlets[supply.peer]
            link.offer(source)
        for supply in self._supplies.values():
            if now < supply.notes_at < deadline:
                deadline = supply.notes_at
        self._alarm.advance_to(deadline)


def _slowness(supply: Supply) -> tuple[bool, float]:
    return supply.gauge.is_slow, supply.gauge.round_trip
