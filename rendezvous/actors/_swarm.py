"""The actors' view of a swarm, and the task that gives it to them."""

from collections.abc import AsyncIterator, Collection, Mapping, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import trio

from ..events import JoinFailed, Lagged, NeighborDown, NeighborUp
from ..peers import Id, Peer
from ._requests import Reply, Watchers, ask

_JOIN_TIMEOUT_SECONDS = 5.0
_VIEW_MINUTES = 3

Change = NeighborUp | NeighborDown | JoinFailed | Lagged


class Swarm(Protocol):
    """What the actors need from an overlay, which is your network of peers. An id has 32 bytes."""

    def local_peer(self) -> Peer:
        """Return how others reach this node. Its id must be the record store's."""

    def neighbors(self) -> Sequence[Peer]:
        """Return the peers that this node is linked to now."""

    def recent_hashes(self) -> Sequence[bytes]:
        """Return 32-byte hashes of the last few messages that the whole swarm should have seen."""

    async def join_peers(self, peers: Sequence[Peer]) -> None:
        """Try to become their neighbour. It need not wait for that, and may raise `OSError`."""

    def events(self) -> AsyncIterator[object]:
        """Yield `NeighborUp`, `NeighborDown` and, if you can, `JoinFailed`. The rest is ignored."""


@runtime_checkable
class AnnouncingSwarm(Swarm, Protocol):
    """An overlay that can also share who has dealt with the DHT, which exposes every split."""

    def announce(self, minute: int) -> None:
        """Add our id to that minute's set, on every member, those that connect later too."""

    def announced(self, minute: int) -> Collection[bytes]:
        """Return the ids that any member has announced for that minute."""


class SwarmView(NamedTuple):
    """The swarm at one moment."""

    me: Peer
    neighbors: tuple[Peer, ...]
    hashes: tuple[bytes, ...]
    announced: Mapping[int, Collection[bytes]]
    """Empty where announcements are not in use."""

    def is_known(self, peer: Peer) -> bool:
        return peer.id == self.me.id or any(peer.id == other.id for other in self.neighbors)


class _Look(NamedTuple):
    minute: int
    reply: Reply[SwarmView]


class _Join(NamedTuple):
    peers: Sequence[Peer]


class _Announce(NamedTuple):
    minute: int


class _Watch(NamedTuple):
    reply: Reply[trio.MemoryReceiveChannel[Change]]


SwarmRequest = _Look | _Join | _Announce | _Watch


class SwarmChannel(NamedTuple):
    requests: trio.MemorySendChannel[SwarmRequest]

    async def look(self, minute: int) -> SwarmView:
        """The view, with the announcements of the minutes around `minute`."""
        return await ask(self.requests, lambda reply: _Look(minute, reply))

    async def join(self, peers: Sequence[Peer]) -> None:
        await self.requests.send(_Join(peers))

    async def announce(self, minute: int) -> None:
        await self.requests.send(_Announce(minute))

    async def watch(self) -> trio.MemoryReceiveChannel[Change]:
        """Changes from now on. Some are dropped if it fills, so look again after each."""
        return await ask(self.requests, _Watch)


async def own_swarm(
    swarm: Swarm,
    announcer: AnnouncingSwarm | None,
    requests: trio.MemoryReceiveChannel[SwarmRequest],
) -> None:
    watchers = Watchers[Change]()

    async def relay_changes() -> None:
        async for event in swarm.events():
            if isinstance(event, Change):
                watchers.tell(event)

    async def join(peers: Sequence[Peer]) -> None:
        try:
            with trio.fail_after(_JOIN_TIMEOUT_SECONDS):
                await swarm.join_peers(peers)
        except (OSError, trio.BrokenResourceError, trio.TooSlowError) as error:
            for peer in peers:
                watchers.tell(JoinFailed(Id(peer.id), str(error) or "no answer"))

    def look(minute: int) -> SwarmView:
        minutes = range(minute - _VIEW_MINUTES, minute + _VIEW_MINUTES + 1)
        announced = {m: frozenset(announcer.announced(m)) for m in minutes} if announcer else {}
        neighbors, hashes = tuple(swarm.neighbors()), tuple(swarm.recent_hashes())
        return SwarmView(swarm.local_peer(), neighbors, hashes, announced)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(relay_changes)
        async for request in requests:
            match request:
                case _Look(minute, reply):
                    reply.send_nowait(look(minute))
                case _Join(peers):
                    nursery.start_soon(join, peers)
                case _Announce(minute):
                    if announcer is not None:
                        announcer.announce(minute)
                case _Watch(reply):
                    reply.send_nowait(watchers.add())
