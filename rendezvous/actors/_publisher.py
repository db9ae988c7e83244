"""The publisher: keeps the swarm findable by leaving a record in each minute."""

import math

import trio

from ..records import Published
from ._channels import Channels, Toolkit
from ._settings import PublisherConfig

_LARGEST_SWARM = 10_000


async def publisher(channels: Channels, config: PublisherConfig | None = None) -> None:
    config = config or PublisherConfig()
    if not config.enabled:
        return
    kit = Toolkit(channels)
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
