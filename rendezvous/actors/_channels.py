"""All that an actor holds: its channels to the two owner tasks, a clock and a random source."""

import contextlib
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass
from random import Random

import trio

from .._base.clock import WallClock, unix_minute
from .._base.tasks import open_background
from ..events import Status
from ..peers import Peer
from ..records import RecordStore
from ._records import RecordChannel, RecordOwner, RecordRequest
from ._requests import CHANNEL_SIZE
from ._swarm import AnnouncingSwarm, Swarm, SwarmChannel, SwarmRequest, SwarmView, own_swarm


@dataclass(frozen=True, slots=True)
class Merged:
    """A merge saw signs of another swarm, and asked to join these peers."""

    rule: str
    """The rule that saw the signs, which is `bubble`, `overlap` or `unannounced`."""
    peers: tuple[Peer, ...]
    """The peers that the overlay was asked to join."""


@dataclass(frozen=True, slots=True)
class Channels:
    """What `open_channels` gives. Pass it to each actor."""

    reports: trio.MemoryReceiveChannel[Status | Merged]
    """A channel of each new `Status` and `Merged`. If nobody reads it, the oldest are dropped."""
    _report: trio.MemorySendChannel[Status | Merged]
    _swarm: SwarmChannel
    _records: RecordChannel
    _wall_clock: WallClock
    _random: Random
    _enough_announcements: int


@contextlib.asynccontextmanager
async def open_channels(
    swarm: Swarm,
    store: RecordStore,
    *,
    announce: bool = True,
    max_records: int = 5,
    wall_clock: WallClock = time.time,
    random: Random | None = None,
) -> AsyncIterator[Channels]:
    """Connect the actors to an overlay and its records, for as long as an `async with` lasts.

    Args:
        swarm: Your overlay.
        store: The topic's records, as from `rendezvous.open_record_store`.
        announce: Whether to use announcements, if `swarm` is an `AnnouncingSwarm`.
        max_records: A minute with this many announcements needs no record of ours.
        wall_clock: The function that gives the Unix time.
        random: The source of the actors' random waits and choices.
    """
    announcer = swarm if announce and isinstance(swarm, AnnouncingSwarm) else None
    to_swarm, swarm_requests = trio.open_memory_channel[SwarmRequest](CHANNEL_SIZE)
    to_records, record_requests = trio.open_memory_channel[RecordRequest](CHANNEL_SIZE)
    report, reports = trio.open_memory_channel[Status | Merged](CHANNEL_SIZE)
    async with open_background() as nursery:
        nursery.start_soon(own_swarm, swarm, announcer, swarm_requests)
        nursery.start_soon(RecordOwner(store, SwarmChannel(to_swarm)).run, record_requests)
        yield Channels(
            reports,
            report,
            SwarmChannel(to_swarm),
            RecordChannel(to_records),
            wall_clock,
            random or Random(),
            max_records,
        )


class Toolkit:
    """The steps that the actors share, over one `Channels`."""

    def __init__(self, channels: Channels) -> None:
        self.swarm = channels._swarm
        self.records = channels._records
        self.random = channels._random
        self.wall_clock = channels._wall_clock
        self._channels = channels

    def minute(self) -> int:
        return unix_minute(self.wall_clock())

    async def look(self) -> SwarmView:
        return await self.swarm.look(self.minute())

    def is_covered(self, view: SwarmView, minute: int) -> bool:
        """Whether enough of our swarm have dealt with the DHT in that minute."""
        return len(view.announced.get(minute, ())) >= self._channels._enough_announcements

    async def sleep(self, base: float, max_jitter: float) -> None:
        await trio.sleep(base + self.random.uniform(0, max_jitter))

    def report(self, report: Status | Merged) -> None:
        channels = self._channels
        with contextlib.suppress(trio.BrokenResourceError):
            try:
                channels._report.send_nowait(report)
            except trio.WouldBlock:
                channels.reports.receive_nowait()
                channels._report.send_nowait(report)
