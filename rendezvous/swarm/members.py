"""Keeps a topic's list of members: signs our own entry, and drives `presence/` over the links.

Every entry point is synchronous and ends in `_act`, which sends what is due.
"""

import functools
import logging
import math
from collections.abc import Mapping
from random import Random
from typing import NoReturn

import trio

from .._base import cbor
from .._base.clock import WallClock
from .._base.ed25519 import KeyPair
from .._base.tasks import Alarm, Bell, Seldom
from ..events import EVICTIONS, Member
from ..presence.comparison import Comparison, Word, pack_row, read_words
from ..presence.news import News
from ..presence.roll_call import RollCall
from ..presence.roster import MAX_MEMBERS, Outcome, Roster, Row
from ..presence.view import MemberView
from ..presence.words import (
    MAX_VERSION,
    check_metadata,
    open_entry,
    open_suspicion,
    sign_entry,
    sign_suspicion,
)
from ..transport.link import Source
from .frames import Frame, FrameHandlers
from .inbox import Inbox
from .neighbors import Neighbors
from .sessions import Sessions

_SIGN_GAP_SECONDS = 0.5
"""Each entry crosses the whole swarm, so changes that come faster than this are merged."""
_TWIN_GAP_SECONDS = 60.0
_ROUTE_SECONDS = 30.0
_LATE_SECONDS = 0.5
_AFTER_PAUSE_SECONDS = 4.0
"""When we were frozen, what we waited for may be in our sockets, or in need of new links."""

_log = logging.getLogger(__name__)


class Members:
    def __init__(
        self,
        *,
        me: Member,
        is_present: bool,
        keys: KeyPair,
        topic_hash: bytes,
        sessions: Sessions,
        neighbors: Neighbors,
        inbox: Inbox,
        wall_clock: WallClock,
        random: Random,
    ) -> None:
        """Unless `is_present`, we keep and pass on the list, but are not on it."""
        self._policy = policy = sessions.gate.policy
        self.roster = Roster(lambda id: id == me.id or policy.index.is_added(id))
        self.view = MemberView(self.roster, me.id, policy, inbox.tell_readers)
        self._me = me
        self._is_present = is_present
        self._keys = keys
        self._topic_hash = topic_hash
        self._sessions = sessions
        self._neighbors = neighbors
        self._wall_clock = wall_clock
        self._news = News(self.roster)
        self._comparison = Comparison(self.roster, random)
        self._roll_call = RollCall(self.roster, me.id, random, trio.current_time())
        self._sources: dict[bytes, Source] = {}
        """For each neighbour that keeps a list, which those of release 0.1.0 do not."""
        self._version = -1
        self._started: int | None = None
        self._signed_at = self._outbid_at = -math.inf
        self._sign_at = self._route_at = self._deadline = math.inf
        self._alarm = Alarm()
        self._changed = Bell()
        self._warning = Seldom()
        inbox.name_of = self.view.name_of

    def frame_handlers(self) -> FrameHandlers:
        return {
            Frame.MEMBERS: self._on_news,
            Frame.COMPARE: self._on_comparison,
            Frame.ROLL: self._on_roll,
        }

    def set_metadata(self, metadata: Mapping[str, str]) -> None:
        old, self._me = self._me, Member(self._me.id, self._me.name, check_metadata(metadata))
        if self._started is not None and self._me != old:
            self._sign_soon(now := trio.current_time())
            self._act(now)

    async def wait_settled(self) -> None:
        """Wait until we have had all that some neighbour lists."""
        while not self._comparison.has_settled:
            await self._changed.wait()

    async def run(self) -> NoReturn:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._follow_trust)
            while True:
                await self._alarm.wait()
                self._act(trio.current_time())

    def leave(self) -> None:
        if self._started is not None:
            self._is_present = False
            body = cbor.encode([pack_row(self._sign(trio.current_time()))])
            self._sessions.send(self._sources, Frame.MEMBERS, body)
        self._sources.clear()

    def neighbor_up(self, peer: bytes) -> None:
        if peer not in self._sessions.admitted or self._sessions.link_to(peer).session.version < 2:
            return
        now = trio.current_time()
        self._sources[peer] = functools.partial(self._next_frame, peer)
        self._news.neighbor_up(peer)
        if self._is_present:
            if self._started is None:
                self._sign(now)
            self._check_route(now)
            self._news.tell(peer, self._me.id)
        for id in self.roster.suspects:  # Digests leave them out, and they may have no other way.
            self._news.tell(peer, id)
        self._comparison.neighbor_up(peer)
        self._roll_call.neighbor_up(peer, now)
        self._act(now)

    def neighbor_down(self, peer: bytes, reason: str) -> None:
        if self._sources.pop(peer, None) is None:
            return
        now = trio.current_time()
        self._news.neighbor_down(peer)
        self._comparison.neighbor_down(peer, now)
        self._roll_call.neighbor_down(peer)
        if reason not in EVICTIONS:
            self._suspect(peer, now)
        if reason not in EVICTIONS or not self._sources:
            self._roll_call.wish(now, after_a_loss=True)
        self._act(now)

    async def _follow_trust(self) -> NoReturn:
        while True:
            await self._policy.index.changed.wait()
            self.view.review()

    def _on_news(self, peer: bytes, body: bytes) -> None:
        self._take_words(peer, read_words(cbor.decode(body)), trio.current_time(), is_news=True)
        self._act(trio.current_time())

    def _on_comparison(self, peer: bytes, body: bytes) -> None:
        found = self._comparison.receive(peer, body, now := trio.current_time())
        for row in found.disputed:
            self._dispute(peer, row, now)
        self._take_words(peer, found.words, now, is_news=found.is_news)
        self._comparison.go_on(now)
        self._act(now)
        self._changed.ring()

    def _on_roll(self, peer: bytes, body: bytes) -> None:
        self._roll_call.receive(peer, body, now := trio.current_time())
        self._act(now)

    def _take_words(self, peer: bytes, words: list[Word], now: float, *, is_news: bool) -> None:
        for signed, suspicion in words:
            id, ours = signed[:32], self.roster.rows.get(signed[:32])
            is_known = ours is not None and ours.entry.signed == signed
            row = Row(ours.entry if ours and is_known else open_entry(self._topic_hash, signed))
            # Whoever signed it, others may heed it, so it has to reach its subject.
            if suspicion:
                open_suspicion(self._topic_hash, suspicion, row.entry)
                row.suspicion = suspicion
            if ours is not None and row.rank <= ours.rank:
                self._news.spare(peer, id)
                if row.rank < ours.rank or ours.is_absent:
                    self._dispute(peer, ours, now)
            elif id == self._me.id:
                self._answer(row, now)
            else:
                self._take(row, peer, now, is_news=is_news)

    def _take(self, row: Row, sender: bytes | None, now: float, *, is_news: bool = True) -> None:
        outcome, id = self.roster.take(row, now), row.entry.member.id
        if outcome is Outcome.NOTHING:
            return
        if is_news or outcome is Outcome.URGENT_NEWS:
            self._news.spread(id, sender, now, is_urgent=outcome is Outcome.URGENT_NEWS)
        if row.is_listed and not row.suspicion:
            self._roll_call.learned(id, now, is_fresh=is_news)

    def _dispute(self, peer: bytes, ours: Row, now: float) -> None:
        """The neighbour lists an entry that we know better than to list."""
        id = ours.entry.member.id
        if ours.is_absent and id != peer:
            self._roll_call.wish(now, after_a_loss=False)
            return
        if ours.is_absent:  # Its answer brings it back everywhere, sooner than a roll call would.
            self._suspect(id, now, even_if_absent=True)
        self._news.tell(peer, id)

    def _suspect(self, id: bytes, now: float, *, even_if_absent: bool = False) -> None:
        row = self.roster.rows.get(id)
        if row is not None and not row.suspicion and (row.is_listed or even_if_absent):
            suspicion = sign_suspicion(self._keys, self._topic_hash, row.entry)
            self._take(Row(row.entry, suspicion), None, now)

    def _answer(self, row: Row, now: float) -> None:
        """The swarm holds a suspicion of us, or an entry of ours that we did not just sign."""
        entry = row.entry
        is_anothers, self._version = (
            entry.version > self._version,
            max(self._version, entry.version),
        )
        if not self._is_present and (entry.has_left or row.suspicion):
            return
        if is_anothers and now < self._outbid_at + _TWIN_GAP_SECONDS:
            self._sign_at = min(self._sign_at, self._outbid_at + _TWIN_GAP_SECONDS)
            if self._warning.is_due():
                _log.warning("another node signs with our id; give each its own data directory")
            return
        self._outbid_at = now if is_anothers else self._outbid_at
        self._sign_soon(now)

    def _check_route(self, now: float) -> None:
        self._route_at = now + _ROUTE_SECONDS
        ours = self.roster.rows[self._me.id].entry.peer
        if self._is_present and ours.route() != self._neighbors.local_peer().route():
            self._sign_soon(now)

    def _sign_soon(self, now: float) -> None:
        self._sign_at = min(self._sign_at, max(now, self._signed_at + _SIGN_GAP_SECONDS))

    def _sign(self, now: float) -> Row:
        self._version = min(max(self._version + 1, int(self._wall_clock() * 1000)), MAX_VERSION)
        self._started = self._version if self._started is None else self._started
        self._signed_at, self._sign_at = now, math.inf
        peer = self._neighbors.local_peer() if self._is_present else None
        entry = sign_entry(
            self._keys, self._topic_hash, self._version, self._started, self._me, peer
        )
        self.roster.take(row := Row(entry), now)
        self._news.spread(self._me.id, None, now, is_urgent=True)
        self._roll_call.learned(self._me.id, now, is_fresh=True)
        return row

    def _next_frame(self, peer: bytes, limit: int) -> bytes | None:
        body = self._news.take(peer, limit) if peer in self._sources else None
        return body and self._sessions.frame(Frame.MEMBERS, body)

    def _act(self, now: float) -> None:
        parts = (self.roster, self._roll_call, self._comparison, self._news)
        if now > self._deadline + _LATE_SECONDS:
            self.roster.postpone(now + _AFTER_PAUSE_SECONDS)
            self._roll_call.postpone(now + _AFTER_PAUSE_SECONDS)
        if now >= self._route_at:
            self._check_route(now)
        if now >= self._sign_at:
            self._sign(now)
        for part in parts:
            if now >= part.deadline:
                part.tick(now)
        self.view.update()
        for peer in self._news.ready():
            if peer in self._sources and peer in self._sessions.admitted:
                self._sessions.link_to(peer).offer(self._sources[peer])
        for frame, sends in (
            (Frame.COMPARE, self._comparison.sends),
            (Frame.ROLL, self._roll_call.sends),
        ):
            for peer, body in sends:
                self._sessions.send([peer], frame, body, is_bulk=frame is Frame.COMPARE)
            sends.clear()
        if self.roster.refused and self._warning.is_due():
            self.roster.refused = 0
            _log.warning("the list of members is full at %d, so some are left out", MAX_MEMBERS)
        self._deadline = min(self._sign_at, self._route_at, *(part.deadline for part in parts))
        self._alarm.advance_to(self._deadline)
