"""The publisher: keeps the swarm findable by leaving a record in each minute.

A minute has few places, so dead records could hide the swarm. When a publisher goes or cannot be
dialled, one of the members that notice takes its place.
"""

import math

import trio

from .._base.tables import drop_oldest
from .._base.tasks import Bell
from ..events import EVICTIONS, JoinFailed, NeighborDown, has_answered
from ..records import Published
from ._channels import Channels, Toolkit
from ._settings import PublisherConfig
from ._swarm import Change

_LARGEST_SWARM = 10_000
_MAX_DEAD = 64
_HEIR_STAGGER_SECONDS = 1.0
"""A few round trips, so that the first heir's announcement spares most of the others."""


async def publisher(channels: Channels, config: PublisherConfig | None = None) -> None:
    """Keep the swarm findable, by taking turns with its members to publish a record each minute.

    It runs until it is cancelled, or returns at once if `config` turns it off.
    """
    config = config or PublisherConfig()
    if config.enabled:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_replace_the_dead, Toolkit(channels))
            nursery.start_soon(_take_turns, Toolkit(channels), config)


async def _replace_the_dead(kit: Toolkit) -> None:
    dead: dict[bytes, bool] = {}  # Whether each was a neighbour, so that others saw it go too.
    died = Bell()

    async def take_places() -> None:
        while True:
            if not dead:
                await died.wait()
            before = (await kit.look()).announced
            await kit.sleep(0, _HEIR_STAGGER_SECONDS)
            view, minute = await kit.look(), kit.minute()
            has_heir = view.announced.get(minute) != before.get(minute)
            gone = [peer for peer, was_seen in dead.items() if not (was_seen and has_heir)]
            dead.clear()
            if gone and view.neighbors:  # With no neighbour, bootstrap publishes.
                await kit.swarm.announce(minute)
                await _take_a_place(kit, minute, gone)

    with await kit.swarm.watch() as changes:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(take_places)
            async for change in changes:
                if (peer := await _dead_publisher(kit, change)) is not None:
                    dead[peer] = isinstance(change, NeighborDown)
                    drop_oldest(dead, _MAX_DEAD)
                    died.ring()


async def _take_a_place(kit: Toolkit, minute: int, dead: list[bytes]) -> None:
    if await kit.records.publish(minute, dead) is Published.FULL:
        # Searchers that cannot reach each other replace each other faster than a dial fails. A
        # record of our swarm serves them better than their own.
        contents = [record.content for record in (await kit.records.fetch(minute)).records]
        if not any(content.peers for content in contents):
            await kit.records.publish(minute, [content.publisher.id for content in contents])


async def _dead_publisher(kit: Toolkit, change: Change) -> bytes | None:
    if isinstance(change, JoinFailed) and not has_answered(change):
        return change.peer  # The merges and bootstrap dial what the records name.
    if isinstance(change, NeighborDown) and change.reason not in EVICTIONS:
        announced, minute = (await kit.look()).announced, kit.minute()
        if any(change.peer in announced.get(m, ()) for m in (minute, minute - 1)):
            return change.peer
    return None


async def _take_turns(kit: Toolkit, config: PublisherConfig) -> None:
    result, minute_done = Published.STORED, None
    await trio.sleep(config.initial_delay)
    while True:
        minute = kit.minute()
        if minute != minute_done and await _is_our_turn(kit, minute, config):
            # Announcing first stops others from starting too. But a node that cannot reach the
            # DHT must not keep away those that can.
            if result is not Published.FAILED:
                await kit.swarm.announce(minute)
            result = await kit.records.publish(minute)
            if result is not Published.FAILED:
                await kit.swarm.announce(minute)
                minute_done = minute
        await kit.sleep(config.base_interval, config.max_jitter)


async def _is_our_turn(kit: Toolkit, minute: int, config: PublisherConfig) -> bool:
    view = await kit.look()
    if kit.is_covered(view, minute - 1) and not kit.is_covered(view, minute):
        # The chance of waking grows exponentially with time. Whatever the size of the swarm, only
        # a few more then wake while the first announcements travel.
        share = math.log(kit.random.uniform(1, _LARGEST_SWARM), _LARGEST_SWARM)
        await trio.sleep(share * config.max_stagger)
        view = await kit.look()
    return not kit.is_covered(view, minute) and kit.minute() == minute
