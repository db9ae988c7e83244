"""Plumtree (Leitão, Pereira and Rodrigues, 2007): how a message reaches everyone about once.

Payloads go to eager neighbours, and only their ids to lazy ones. A duplicate prunes its link to
lazy, so the eager links settle into a spanning tree. An id whose payload does not follow grafts
its link back, which repairs the tree. The rules are iroh-gossip's, except that:

- Only neighbours are heard, so a late Prune or Graft cannot bring back a peer that has gone.
- A payload is checked by the caller's `open_content` before it is passed on.
- A message for neighbours goes to all of them, lazy ones too.
- The wait before a graft follows the delays seen on the tree. A fixed 80 ms is shorter than
  most paths across the internet, and would graft for messages that are on their way.
- One author at a time shapes the tree: the lowest key heard in the last few seconds. If every
  message could prune, those in flight together would each cut a cycle in another place, and a
  busy swarm would never have a whole tree.
- A new neighbour is offered the recent ids, so that what it missed in between is not lost.
- Every table has a bound.
"""

import heapq
import itertools
import math
from collections import OrderedDict, deque
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from .codec import MAX_IHAVE_ENTRIES
from .messages import MAX_ROUND, BroadcastMessage, Gossip, Graft, IHave, Prune, content_id
from .settings import GossipConfig


class Authored(Protocol):
    @property
    def author(self) -> bytes: ...


_Content = TypeVar("_Content", bound=Authored)

_SHAPER_SECONDS = 5.0
_MAX_MISSING = 1 << 14
_MAX_OFFERED = 1 << 11
_CACHE_ENTRY_BYTES = 256
_LATENESS_HALF_LIFE_SECONDS = 120.0


@dataclass(slots=True)
class _Missing:
    announced_at: float
    announcers: dict[bytes, int]
    """Those not yet asked, with their rounds."""
    grafted: bool = False


@dataclass(slots=True)
class _Cached:
    gossip: Gossip
    stored_at: float
    shapes_tree: bool
    audience: Container[bytes] | None = None
    """The only peers that it is for, if the others get it some other way."""
    announced_at: float | None = None
    """Set if we grafted for it: a later duplicate then shows that we were too hasty."""


class Plumtree(Generic[_Content]):
    def __init__(
        self,
        config: GossipConfig,
        seen_retention: float,
        open_content: Callable[[bytes, Gossip], _Content | None],
    ) -> None:
        """`open_content` gets the sender and each new message, and returns None to refuse it."""
        self.eager: dict[bytes, None] = {}
        self.lazy: dict[bytes, None] = {}
        self.sends: list[tuple[Sequence[bytes], BroadcastMessage]] = []
        self.payloads = 0
        self.duplicates = 0
        self._config = config
        self._seen_retention = seen_retention
        self._open_content = open_content
        self._seen: set[bytes] = set()
        self._seen_order: deque[tuple[float, bytes]] = deque()
        self._cache: OrderedDict[bytes, _Cached] = OrderedDict()
        self._cache_bytes = 0
        self._missing: dict[bytes, _Missing] = {}
        self._graft_timers: list[tuple[float, bytes]] = []
        self._announcements: dict[bytes, list[tuple[bytes, int]]] = {}
        self._dispatch_at = math.inf
        self._sweep_at = math.inf
        self._shapers: deque[tuple[bytes, float]] = deque(maxlen=_MAX_OFFERED)
        """Recent authors with no lower key heard after them: a sliding minimum."""
        self._lateness = 0.0
        self._lateness_at = 0.0

    @property
    def deadline(self) -> float:
        timers = self._graft_timers
        while timers and timers[0][1] not in self._missing:
            heapq.heappop(timers)
        return min(self._dispatch_at, self._sweep_at, timers[0][0] if timers else math.inf)

    def neighbor_up(self, peer: bytes, listening_since: float) -> None:
        """Start eager, and offer what has reached us since the peer opened the topic."""
        self._make_eager(peer)
        recent = itertools.takewhile(
            lambda cached: cached.stored_at >= listening_since, reversed(self._cache.values())
        )
        wanted = (c.gossip for c in recent if c.audience is None or peer in c.audience)
        offer = [(each.id, each.round or 0) for each in itertools.islice(wanted, _MAX_OFFERED)]
        self._announce(peer, offer[::-1])

    def neighbor_down(self, peer: bytes) -> None:
        self.eager.pop(peer, None)
        self.lazy.pop(peer, None)
        self._announcements.pop(peer, None)
        for missing in self._missing.values():
            missing.announcers.pop(peer, None)

    def broadcast(self, content: bytes, author: bytes, now: float) -> bytes | None:
        """Its id; None if the same content has just been seen, so that nobody would take it."""
        gossip = Gossip.of(content, 0)
        if gossip.id in self._seen:
            return None
        if not self.eager:  # An author may leave before anyone grafts.
            self.eager, self.lazy = self.lazy, self.eager
        self._mark_seen(gossip.id, now)
        self._spread(_Cached(gossip, now, self._is_shaper(author, now)), None)
        return gossip.id

    def introduce(
        self, content: bytes, author: bytes, now: float, audience: Container[bytes]
    ) -> None:
        """Spread, to some neighbours only, a message that has reached us some other way."""
        if (gossip := Gossip.of(content, 0)).id not in self._seen:
            self._mark_seen(gossip.id, now)
            self._spread(_Cached(gossip, now, self._is_shaper(author, now), audience), None)

    def remember(self, gossip: Gossip, now: float, audience: Container[bytes]) -> None:
        """The same for one that the caller sends to them itself."""
        if gossip.id not in self._seen:
            self._mark_seen(gossip.id, now)
            self._store(_Cached(gossip, now, False, audience))

    def resend(self, id: bytes) -> list[bytes]:
        """Push a cached message to every neighbour. Returns them; none if it has expired."""
        peers = [*self.eager, *self.lazy] if id in self._cache else []
        if peers:
            self.sends.append((peers, self._cache[id].gossip))
        return peers

    def broadcast_neighbors(self, content: bytes) -> None:
        self.sends.append(([*self.eager, *self.lazy], Gossip.of(content, None)))

    def handle(self, sender: bytes, message: BroadcastMessage, now: float) -> _Content | None:
        """Returns the opened content if `message` is one to deliver."""
        if sender not in self.eager and sender not in self.lazy:
            return None
        match message:
            case Gossip():
                return self._on_gossip(sender, message, now)
            case IHave():
                self._on_ihave(sender, message, now)
            case Prune():
                self._make_lazy(sender)
            case Graft():
                self._make_eager(sender)
                if cached := self._cache.get(message.id or b""):
                    self.sends.append(((sender,), cached.gossip))
        return None

    def tick(self, now: float) -> None:
        if now >= self._dispatch_at:
            self.dispatch()
        while self._graft_timers and self._graft_timers[0][0] <= now:
            self._graft(heapq.heappop(self._graft_timers)[1], now)
        if now >= self._sweep_at:
            self._sweep(now)

    def dispatch(self) -> None:
        """Send the batched announcements now."""
        self._dispatch_at = math.inf
        for peer, entries in self._announcements.items():
            self._announce(peer, entries)
        self._announcements.clear()

    def _on_gossip(self, sender: bytes, gossip: Gossip, now: float) -> _Content | None:
        self.payloads += 1
        if gossip.round is not None and gossip.id in self._seen:
            self._on_duplicate(sender, gossip.id, now)
            return None
        if content_id(gossip.content) != gossip.id:
            return None
        content = self._open_content(sender, gossip)
        if gossip.round is None:
            return content
        self._mark_seen(gossip.id, now)
        missing = self._missing.pop(gossip.id, None)
        if content is None:
            return None
        round = min(gossip.round + 1, MAX_ROUND)
        cached = _Cached(
            Gossip(gossip.id, gossip.content, round), now, self._is_shaper(content.author, now)
        )
        self._spread(cached, sender)
        if missing is not None and missing.grafted:
            cached.announced_at = missing.announced_at
        elif missing is not None:
            self._note_lateness(now - missing.announced_at, now)
            if cached.shapes_tree:
                self._shorten_path(sender, round, missing)
        return content

    def _on_duplicate(self, sender: bytes, id: bytes, now: float) -> None:
        self.duplicates += 1
        cached = self._cache.get(id)
        if cached is not None and cached.announced_at is not None:
            self._note_lateness(now - cached.announced_at, now)
        if cached is None or cached.shapes_tree:
            self._prune(sender)

    def _is_shaper(self, author: bytes, now: float) -> bool:
        shapers = self._shapers
        while shapers and shapers[-1][0] >= author:
            shapers.pop()
        while shapers and shapers[0][1] < now - _SHAPER_SECONDS:
            shapers.popleft()
        shapers.append((author, now))
        return len(shapers) == 1

    def _on_ihave(self, sender: bytes, message: IHave, now: float) -> None:
        for id, round in message.entries:
            if id in self._seen:
                continue
            if missing := self._missing.get(id):
                missing.announcers[sender] = round
            elif len(self._missing) < _MAX_MISSING:
                self._missing[id] = _Missing(now, {sender: round})
                heapq.heappush(self._graft_timers, (now + self._graft_timeout(now), id))

    def _graft(self, id: bytes, now: float) -> None:
        missing = self._missing.get(id)
        if missing is None:
            return
        if not missing.announcers:
            del self._missing[id]
            return
        # One broken link leaves many messages missing. They should all mend it by the same link.
        announcers = missing.announcers
        peer = next((peer for peer in announcers if peer in self.eager), next(iter(announcers)))
        self._make_eager(peer)
        self.sends.append(((peer,), Graft(id, announcers.pop(peer))))
        missing.grafted = True
        wait = (
            self._config.graft_retry_timeout + self._graft_timeout(now) - self._config.graft_timeout
        )
        heapq.heappush(self._graft_timers, (now + wait, id))

    def _shorten_path(self, sender: bytes, round: int, missing: _Missing) -> None:
        if missing.announcers:
            peer, best = min(missing.announcers.items(), key=lambda announcer: announcer[1])
            if peer != sender and round - best >= self._config.optimization_threshold:
                if peer not in self.eager:
                    self._make_eager(peer)
                    self.sends.append(((peer,), Graft(None, best)))
                self._prune(sender)

    def _graft_timeout(self, now: float) -> float:
        config = self._config
        return min(config.graft_timeout + 2 * self._faded_lateness(now), config.max_graft_timeout)

    def _faded_lateness(self, now: float) -> float:
        """The longest that a payload has trailed its announcement, fading with age."""
        age = max(now - self._lateness_at, 0)
        return self._lateness * math.exp2(-age / _LATENESS_HALF_LIFE_SECONDS)

    def _note_lateness(self, lateness: float, now: float) -> None:
        if lateness > self._faded_lateness(now):
            self._lateness, self._lateness_at = min(lateness, self._config.max_graft_timeout), now

    def _store(self, cached: _Cached) -> None:
        self._cache[cached.gossip.id] = cached
        self._cache_bytes += len(cached.gossip.content) + _CACHE_ENTRY_BYTES
        while self._cache_bytes > self._config.cache_bytes:
            self._evict_oldest()

    def _spread(self, cached: _Cached, sender: bytes | None) -> None:
        def is_for(peer: bytes) -> bool:
            return peer != sender and (cached.audience is None or peer in cached.audience)

        gossip = cached.gossip
        self._store(cached)
        if eager := [peer for peer in self.eager if is_for(peer)]:
            self.sends.append((eager, gossip))
        entry = (gossip.id, gossip.round or 0)
        for peer in self.lazy:
            if is_for(peer):
                entries = self._announcements.setdefault(peer, [])
                entries.append(entry)
                if len(entries) == MAX_IHAVE_ENTRIES:
                    self._announce(peer, self._announcements.pop(peer))
        if self._announcements and self._dispatch_at == math.inf:
            self._dispatch_at = cached.stored_at + self._config.dispatch_delay

    def _announce(self, peer: bytes, entries: list[tuple[bytes, int]]) -> None:
        for at in range(0, len(entries), MAX_IHAVE_ENTRIES):
            self.sends.append(((peer,), IHave(tuple(entries[at : at + MAX_IHAVE_ENTRIES]))))

    def _mark_seen(self, id: bytes, now: float) -> None:
        self._seen.add(id)
        self._seen_order.append((now, id))
        if len(self._seen_order) > self._config.max_seen:
            self._seen.discard(self._seen_order.popleft()[1])
        if self._sweep_at == math.inf:
            self._sweep_at = now + self._config.cache_retention

    def _sweep(self, now: float) -> None:
        while self._seen_order and self._seen_order[0][0] + self._seen_retention <= now:
            self._seen.discard(self._seen_order.popleft()[1])
        horizon = now - self._config.cache_retention
        while self._cache and next(iter(self._cache.values())).stored_at <= horizon:
            self._evict_oldest()
        self._sweep_at = now + self._config.cache_retention / 8 if self._seen else math.inf

    def _evict_oldest(self) -> None:
        _, cached = self._cache.popitem(last=False)
        self._cache_bytes -= len(cached.gossip.content) + _CACHE_ENTRY_BYTES

    def _prune(self, peer: bytes) -> None:
        self._make_lazy(peer)
        self.sends.append(((peer,), Prune()))

    def _make_eager(self, peer: bytes) -> None:
        self.lazy.pop(peer, None)
        self.eager[peer] = None

    def _make_lazy(self, peer: bytes) -> None:
        self.eager.pop(peer, None)
        self.lazy[peer] = None
