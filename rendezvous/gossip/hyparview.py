"""HyParView (Leitão, Pereira and Rodrigues, 2007): who our neighbours are.

The active view is the few peers that we hold links to, and it is symmetric. The passive view is
a larger stock of spares, kept fresh by shuffles, from which the active view is refilled.

Becoming neighbours takes a Neighbor each way. The rules are iroh-gossip's, except that:

- Only a request marks its target as pending, and every mark expires. A reply leaves a separate
  note, so that stale marks neither starve the view nor swallow a later Join.
- A reply that crosses our eviction of its sender is refused. Taken for a request, it would evict
  another, and at a node that many join at once that never ends.
- A slow passive peer is not forgotten when we move on to the next, only when it fails.
- A refill gives up after a few refusals, until the next loss or shuffle. With under half a view
  it then insists once, so that two survivors do not stay an island.
- A ForwardJoin walks on past the joiner's neighbours. In a small swarm most would end there.
- Of several joins at once only the first is a Join. Each Join reshuffles a view's worth of links.
- A peer that we evicted and that insists on coming back has no other way in, as behind NAT. It
  becomes a guest: a neighbour that takes no place in the view and is not evicted again.
- Nothing that a third party says about a peer replaces what the peer told us itself.
"""

import math
from random import Random
from typing import NamedTuple

from .._base.tables import drop_oldest
from ..events import IT_LEFT, IT_MADE_ROOM, WE_MADE_ROOM
from .messages import (
    Disconnect,
    ForwardJoin,
    Join,
    MembershipMessage,
    Neighbor,
    PeerInfo,
    Shuffle,
    ShuffleReply,
)
from .settings import GossipConfig

_PENDING_SECONDS = 30.0
"""Longer than any dial, whose failure is reported through `lost`."""
_REPLY_SECONDS = 5.0
_MAX_PENDING = 64
_MAX_REFUSALS = 3
_ONE_JOIN_SECONDS = 2.0
_RETURN_SECONDS = 300.0
"""A peer with too few neighbours insists once a minute, at a spare that it picks at random."""
_MAX_EVICTED = 256


class Send(NamedTuple):
    peer: PeerInfo
    message: MembershipMessage


class Up(NamedTuple):
    peer: bytes


class Down(NamedTuple):
    peer: bytes
    reason: str


class HyParView:
    def __init__(self, me: PeerInfo, config: GossipConfig, random: Random, now: float) -> None:
        self.me = me
        self.active: dict[bytes, bytes | None] = {}
        self.passive: dict[bytes, bytes | None] = {}
        self.output: list[Send | Up | Down] = []
        self._config = config
        self._random = random
        self._pending: dict[bytes, float] = {}
        """When each unanswered Neighbor request was sent."""
        self._answered: set[bytes] = set()
        """Active peers whose next Neighbor may be an echo of our reply."""
        self._withdrawn: dict[bytes, float] = {}
        """Peers that we evicted while their reply was on its way, and when."""
        self._evicted: dict[bytes, float] = {}
        self._guests: set[bytes] = set()
        self._asked: set[bytes] = set()
        self._refusals = 0
        self._insisted = False
        self._joined_at = -math.inf
        self._refill_at = math.inf
        self._shuffle_at = now + config.shuffle_interval * random.uniform(0.1, 1)

    @property
    def deadline(self) -> float:
        return min(self._refill_at, self._shuffle_at)

    @property
    def _taken(self) -> int:
        """How many of the view's places are taken."""
        return len(self.active) - len(self._guests)

    def is_pending(self, peer: bytes) -> bool:
        return peer in self._pending

    def join(self, peer: PeerInfo, now: float, *, insist: bool = True) -> None:
        """Without `insist`, a join that follows another succeeds only where there is room."""
        if peer.id == self.me.id or peer.id in self.active:
            return
        if now < self._joined_at + _ONE_JOIN_SECONDS:
            self._request(peer, now, high_priority=insist)
        else:
            self._joined_at = now
            self.output.append(Send(peer, Join(self.me.data)))

    def invite(self, peer: PeerInfo, now: float) -> None:
        """Become the neighbour of one peer, even if that evicts another."""
        if peer.id != self.me.id and peer.id not in self.active:
            self._request(peer, now, high_priority=True)

    def leave(self) -> None:
        for peer in [*self.active, *(peer for peer in self._pending if peer not in self.active)]:
            self._disconnect(PeerInfo(peer, None), alive=False)
            self._deactivate(peer, "we left")
        self._pending.clear()
        self.passive.clear()

    def lost(self, peer: bytes, reason: str, now: float) -> None:
        """The link to `peer` ended or could not be made. An idle spare's link may end freely."""
        if self._pending.pop(peer, None) is not None or peer in self.active:
            self.passive.pop(peer, None)
            if peer in self.active:
                self._start_refill_round()
            self._deactivate(peer, reason)
            self._refill(now)

    def tick(self, now: float) -> None:
        if now >= self._shuffle_at:
            self._shuffle_at = now + self._config.shuffle_interval
            self._shuffle()
            self._start_refill_round()
        for peer, sent_at in list(self._pending.items()):
            if now >= sent_at + _PENDING_SECONDS:
                del self._pending[peer]
                self.passive.pop(peer, None)
        self._withdrawn = {p: at for p, at in self._withdrawn.items() if now < at + _REPLY_SECONDS}
        if now >= self._refill_at:
            self._refill_at = math.inf
        self._refill(now)

    def handle(self, sender: bytes, message: MembershipMessage, now: float) -> None:
        match message:
            case Join(data):
                self._on_join(PeerInfo(sender, data), now)
            case Neighbor(high_priority, data):
                self._on_neighbor(PeerInfo(sender, data), high_priority, now)
            case ForwardJoin():
                self._on_forward_join(sender, message, now)
            case Shuffle():
                self._on_shuffle(sender, message)
            case ShuffleReply(peers):
                self._add_passive(*peers)
                self._refill(now)
            case Disconnect(alive):
                self._on_disconnect(sender, alive, now)

    def _on_join(self, joiner: PeerInfo, now: float) -> None:
        self._activate(joiner, now, insists=True)
        self._pending.pop(joiner.id, None)
        self._request(joiner, now, high_priority=True)
        forward = ForwardJoin(joiner, self._config.active_walk_length)
        for peer in self.active.items():
            if peer[0] != joiner.id and peer[0] not in self._guests:
                self.output.append(Send(PeerInfo(*peer), forward))

    def _on_neighbor(self, peer: PeerInfo, high_priority: bool, now: float) -> None:
        if now < self._withdrawn.pop(peer.id, -math.inf) + _REPLY_SECONDS:
            self.output.append(Send(peer, Disconnect(alive=True)))
            return
        is_reply = self._pending.pop(peer.id, None) is not None or peer.id in self._answered
        self._answered.discard(peer.id)
        has_room = peer.id in self.active or self._taken < self._config.active_view_size
        if not (high_priority or has_room):
            self._disconnect(peer, alive=True)
            self._add_passive(peer)
            return
        if not is_reply:
            self._answered.add(peer.id)
            self.output.append(Send(peer, Neighbor(high_priority, self.me.data)))
        self._activate(peer, now, insists=high_priority and not is_reply)
        if is_reply:
            self._refill(now)

    def _on_forward_join(self, sender: bytes, message: ForwardJoin, now: float) -> None:
        joiner, ttl = message.peer, min(message.ttl, self._config.active_walk_length)
        if joiner.id == self.me.id:
            return
        if ttl == 0 or len(self.active) <= 1:
            self.invite(joiner, now)
            return
        if ttl == self._config.passive_walk_length:
            self._add_passive(joiner)
        self._walk(ForwardJoin(joiner, ttl - 1), sender, joiner.id)

    def _on_shuffle(self, sender: bytes, message: Shuffle) -> None:
        origin, ttl = message.origin, min(message.ttl, self._config.shuffle_walk_length)
        if origin == self.me.id:
            return
        if ttl > 0 and len(self.active) > 1:
            self._walk(Shuffle(origin, message.peers, ttl - 1), sender, origin)
            return
        reply = ShuffleReply(self._spares(len(message.peers), origin))
        self._add_passive(*message.peers)
        self.output.append(Send(PeerInfo(origin, dict(message.peers).get(origin)), reply))

    def _on_disconnect(self, sender: bytes, alive: bool, now: float) -> None:
        data = self.active.get(sender)
        if self._pending.pop(sender, None) is not None:
            self._refusals += 1
        was_active = sender in self.active
        self._deactivate(sender, IT_MADE_ROOM if alive else IT_LEFT)
        if not alive:
            self.passive.pop(sender, None)
            self._start_refill_round()
        elif was_active:
            # One more try, not a new round: refills that overshoot would keep each other going.
            self._refusals = max(self._refusals - 1, 0)
            self._insisted = self._insisted and len(self.active) > 1
            self._add_passive(PeerInfo(sender, data))
            self._asked.add(sender)
        self._refill(now)

    def _shuffle(self) -> None:
        if self.active:
            config = self._config
            target = self._random.choice(list(self.active))
            peers = (
                *self._sample(self.active, config.shuffle_active_count, target),
                *self._sample(self.passive, config.shuffle_passive_count, target),
                self.me,
            )
            shuffle = Shuffle(self.me.id, peers, config.shuffle_walk_length)
            self.output.append(Send(PeerInfo(target, self.active[target]), shuffle))

    def _walk(self, message: ForwardJoin | Shuffle, *avoid: bytes) -> None:
        for peer in self._sample(self.active, 1, *avoid):
            self.output.append(Send(peer, message))

    def _refill(self, now: float) -> None:
        size, patience = self._config.active_view_size, self._config.neighbor_request_timeout
        awaited = [
            sent_at + patience
            for peer, sent_at in self._pending.items()
            if sent_at + patience > now and peer not in self.active
        ]
        if self._taken + len(awaited) >= size:
            self._refill_at = min([self._refill_at, *awaited])
            return
        fresh = self._sample(self.passive, 1, *self._pending, *self._asked)
        if not (fresh or self.active or self._pending):
            fresh = self._sample(self.passive, 1)
        if fresh and (self._refusals < _MAX_REFUSALS or not self.active):
            self._asked.add(fresh[0].id)
            self._request(fresh[0], now, high_priority=not self.active)
        elif 2 * len(self.active) < size and not (self._insisted or self._pending):
            for peer in self._sample(self.passive, 1):
                self._insisted = True
                self._request(peer, now, high_priority=True)

    def _start_refill_round(self) -> None:
        self._asked.clear()
        self._refusals = 0
        self._insisted = False

    def _request(self, peer: PeerInfo, now: float, *, high_priority: bool) -> None:
        if peer.id in self._pending or (
            len(self._pending) >= _MAX_PENDING and peer.id not in self.active
        ):
            return
        self._pending[peer.id] = now
        self._withdrawn.pop(peer.id, None)
        self._refill_at = min(self._refill_at, now + self._config.neighbor_request_timeout)
        self.output.append(Send(peer, Neighbor(high_priority, self.me.data)))

    def _activate(self, peer: PeerInfo, now: float, *, insists: bool) -> None:
        if peer.id in self.active:
            self.active[peer.id] = peer.data
            return
        has_returned = now < self._evicted.pop(peer.id, -math.inf) + _RETURN_SECONDS
        if self._taken >= self._config.active_view_size:
            if insists and has_returned and len(self._guests) < self._config.max_guests:
                self._guests.add(peer.id)
            else:
                self._evict(now)
        self.passive.pop(peer.id, None)
        self.active[peer.id] = peer.data
        self.output.append(Up(peer.id))

    def _evict(self, now: float) -> None:
        (evicted,) = self._sample(self.active, 1, *self._guests)
        self._disconnect(evicted, alive=True)
        if self._pending.pop(evicted.id, None) is not None:
            self._withdrawn[evicted.id] = now
        self._evicted[evicted.id] = now
        drop_oldest(self._evicted, _MAX_EVICTED)
        self._deactivate(evicted.id, WE_MADE_ROOM)
        self._add_passive(evicted)

    def _deactivate(self, peer: bytes, reason: str) -> None:
        if peer in self.active:
            del self.active[peer]
            self._answered.discard(peer)
            self._guests.discard(peer)
            self.output.append(Down(peer, reason))

    def _disconnect(self, peer: PeerInfo, *, alive: bool) -> None:
        count = self._config.shuffle_active_count + self._config.shuffle_passive_count
        self.output.append(Send(peer, ShuffleReply(self._spares(count, peer.id))))
        self.output.append(Send(peer, Disconnect(alive)))

    def _add_passive(self, *peers: PeerInfo) -> None:
        for peer, data in peers:
            if peer == self.me.id or peer in self.active:
                continue
            if peer not in self.passive and len(self.passive) >= self._config.passive_view_size:
                del self.passive[self._random.choice(list(self.passive))]
            self.passive[peer] = data or self.passive.get(peer)

    def _spares(self, count: int, recipient: bytes) -> tuple[PeerInfo, ...]:
        passive = self._sample(self.passive, count, recipient)
        return (*passive, *self._sample(self.active, count - len(passive), recipient))

    def _sample(self, view: dict[bytes, bytes | None], count: int, *avoid: bytes) -> list[PeerInfo]:
        peers = [peer for peer in view if peer not in avoid]
        chosen = self._random.sample(peers, min(count, len(peers)))
        return [PeerInfo(peer, view[peer]) for peer in chosen]
