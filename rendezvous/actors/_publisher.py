"""The publisher: keeps the swarm findable by leaving a record in each minute."""

import math

import trio

from ..records import Published
from ._channels import Actor, Channels
from ._settings import PublisherConfig

_LARGEST_SWARM = 10_000


async def publisher(channels: Channels, config: PublisherConfig | None = None) -> None:
    config = config or PublisherConfig()
    if not config.enabled:
        return
    actor = Actor(channels)
    result, minute_done = Published.STORED, None
    await trio.sleep(config.initial_delay)
    while True:
        minute = actor.minute()
        if minute != minute_done and await _is_our_turn(actor, minute, config):
            # Announcing first stops others from starting too. But a node that cannot reach the
            # DHT must not keep away those that can.
            if result is not Published.FAILED:
                await actor.swarm.announce(minute)
            result = await actor.records.publish(minute)
            if result is not Published.FAILED:
                await actor.swarm.announce(minute)
                minute_done = minute
        await actor.sleep(config.base_interval, config.max_jitter)


async def _is_our_turn(actor: Actor, minute: int, config: PublisherConfig) -> bool:
    view = await actor.look()
    if actor.is_covered(view, minute - 1) and not actor.is_covered(view, minute):
        # The chance of waking grows exponentially with time. Whatever the size of the swarm, only
        # a few more then wake while the first announcements travel.
        share = math.log(actor.random.uniform(1, _LARGEST_SWARM), _LARGEST_SWARM)
        await trio.sleep(share * config.max_stagger)
        view = await actor.look()
    return not actor.is_covered(view, minute) and actor.minute() == minute
