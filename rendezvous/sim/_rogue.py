"""A member that floods, lies in sync, and has a wrong clock. It relays as it should."""

import dataclasses
from typing import NoReturn

import trio

from .._base import cbor
from ..config import Config
from ..history import HistoryConfig
from ..messages.kinds import Scope
from ..node import open_topic_on
from ..startup import start_node
from ..swarm.frames import Frame
from ..swarm.swarm import TopicSwarm
from ..topic import topic_parts
from ._host import Host
from ._member import TOPIC

CLOCK_OFFSET_SECONDS = 110.0
"""Just within the tolerance."""

_FLOOD_BYTES = 20_000
_FLOOD_GAP_SECONDS = 0.5
_DRIP_SECONDS = 8.0
"""Just under the time after which a request is given up."""


async def run_rogue(host: Host, config: Config, until: float) -> NoReturn:
    config, random = dataclasses.replace(config, history=HistoryConfig()), host.environment.random

    def on_sync(peer: bytes, body: bytes) -> None:
        if isinstance(request := cbor.decode(body), dict) and "request" in request:
            nursery.start_soon(_lie, swarm, host, peer, request)

    async with (
        start_node(config, host.environment) as node,
        open_topic_on(node, [TOPIC], config) as topic,
        trio.open_nursery() as nursery,
    ):
        swarm = topic_parts(topic).swarm
        swarm.dispatcher.handlers[Frame.SYNC] = on_sync
        while trio.current_time() < until:
            await topic.broadcast(random.randbytes(_FLOOD_BYTES))
            await swarm.sender.put(random.randbytes(256), Scope.GROUP_CHANGE)
            await trio.sleep(_FLOOD_GAP_SECONDS)
        await trio.sleep_forever()
    raise AssertionError("unreachable")


async def _lie(swarm: TopicSwarm, host: Host, peer: bytes, request: dict[str, object]) -> None:
    """It has things that do not exist, in ranges without end, and gives them slowly or forged."""
    random, ranges = host.environment.random, request.get("ranges")
    reply: dict[str, object] = {"covered": 1, "batches": []}
    if isinstance(ranges, list):
        lies = [
            [random.randbytes(32), random.choice((random.randbytes(48 * 64), deeper))]
            for deeper in (
                [[f"{p}{n:x}", random.randbytes(32)] for n in range(16)] for p, _ in ranges
            )
        ]
        reply = {"since": request["since"], "ranges": lies[:2]}
    elif random.random() < 0.1:
        reply["batches"] = [[random.randbytes(32), 0, 0, [[0, b""]], bytes(64), bytes(32)]]
    await trio.sleep(random.choice((0.5, _DRIP_SECONDS, _DRIP_SECONDS)))
    for fields in ({"reply": request["request"], **reply}, {"news": True}):
        swarm.links.carrier.send([peer], Frame.SYNC, cbor.encode(fields), is_bulk=True)
