"""The two merges, which look in the records for signs of a second swarm and join it.

A record that was announced to us comes from our own swarm, and no rule acts on it. One that
says it was announced, but not to us, proves a split. The reference's two rules are guesses, and
are what is left for publishers that do not announce.
"""

from collections.abc import Iterable

import trio

from .._base.tables import drop_oldest
from .._base.tasks import Bell
from ..peers import Peer
from ..records import Record
from ._channels import Channels, Merged, Toolkit
from ._settings import BubbleMergeConfig, MergeConfig, OverlapMergeConfig
from ._swarm import SwarmView

_CACHE_SECONDS = 10.0
_MAX_KEPT = 64
_MAX_RETRY_SECONDS = 20.0


async def bubble_merge(channels: Channels, config: BubbleMergeConfig | None = None) -> None:
    """Join peers from the records while we have few neighbours, and so may be in a small bubble.

    It runs until it is cancelled, or returns at once if `config` turns it off.
    """
    config = config or BubbleMergeConfig()
    if not config.enabled:
        return
    kit = Toolkit(channels)
    await trio.sleep(config.initial_interval)
    while True:
        if 0 < len((await kit.look()).neighbors) < config.min_neighbors:
            records = await _fetch_recent(kit)
            view = await kit.look()
            await _join(kit, "bubble", _foreign(records, view), view, config)
        await kit.sleep(config.base_interval, config.max_jitter)


async def message_overlap_merge(
    channels: Channels, config: OverlapMergeConfig | None = None
) -> None:
    """Join publishers that have not seen our messages or our announcements, which heals a split.

    It runs until it is cancelled, or returns at once if `config` turns it off.
    """
    config = config or OverlapMergeConfig()
    if config.enabled:
        await _OverlapMerge(Toolkit(channels), config).run()


class _OverlapMerge:
    def __init__(self, kit: Toolkit, config: OverlapMergeConfig) -> None:
        self._kit = kit
        self._config = config
        self._seen: dict[tuple[int, bytes], Record] = {}
        self._arrived = Bell()

    async def run(self) -> None:
        with await self._kit.records.watch() as found:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._compare_messages)
                nursery.start_soon(self._compare_announcements)
                async for record in found:
                    self._keep(record)

    def _keep(self, record: Record) -> None:
        key = (record.minute, record.content.publisher.id)
        if key not in self._seen:
            self._seen[key] = record
            self._arrived.ring()
            drop_oldest(self._seen, _MAX_KEPT)

    def _fresh(self, view: SwarmView) -> list[Record]:
        minute = self._kit.minute()
        return _foreign((r for r in self._seen.values() if abs(r.minute - minute) <= 1), view)

    async def _compare_messages(self) -> None:
        kit, config = self._kit, self._config
        await trio.sleep(config.initial_interval)
        while True:
            view = await kit.look()
            if view.neighbors and (view.hashes or view.announced):
                for record in await _fetch_recent(kit):
                    self._keep(record)
                view = await kit.look()
                apart = [
                    record
                    for record in self._fresh(view)
                    if not (record.content.announced and view.announced)
                    and view.hashes
                    and record.content.message_hashes
                    and set(view.hashes).isdisjoint(record.content.message_hashes)
                ]
                await _join(kit, "overlap", apart, view, config)
            await kit.sleep(config.base_interval, config.max_jitter)

    async def _compare_announcements(self) -> None:
        kit, grace = self._kit, self._config.announcement_grace
        wait = grace
        while True:
            # Only records that we held before the wait have had their grace.
            if not (suspects := self._strangers(await kit.look())):
                wait = grace
                await self._arrived.wait()
                continue
            await kit.sleep(wait, wait)
            view = await kit.look()
            proven = [record for record in self._strangers(view) if record in suspects]
            if proven and view.neighbors:  # With no neighbour, bootstrap is dialling them.
                await _join(kit, "unannounced", proven, view, self._config)
                wait = min(2 * wait, max(_MAX_RETRY_SECONDS / 2, grace))

    def _strangers(self, view: SwarmView) -> list[Record]:
        return [r for r in self._fresh(view) if r.content.announced and view.announced]


async def _fetch_recent(kit: Toolkit) -> list[Record]:
    """This minute's and the last one's, unless others of our swarm have read them for us."""
    view, minute = await kit.look(), kit.minute()
    records: list[Record] = []

    async def fetch(minute: int) -> None:
        records.extend((await kit.records.fetch(minute, _CACHE_SECONDS)).records)

    if not (kit.is_covered(view, minute) or kit.is_covered(view, minute - 1)):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(fetch, minute)
            nursery.start_soon(fetch, max(minute - 1, 0))
    return records


def _foreign(records: Iterable[Record], view: SwarmView) -> list[Record]:
    """Without those that are withdrawn, or known to come from our own swarm."""
    return [
        record
        for record in records
        if record.content.publisher.id != view.me.id
        and not record.content.withdrawn
        and record.content.publisher.id not in view.announced.get(record.minute, ())
    ]


async def _join(
    kit: Toolkit, rule: str, records: list[Record], view: SwarmView, config: MergeConfig
) -> None:
    named: dict[bytes, Peer] = {}
    for record in sorted(records, key=lambda record: -record.minute):
        for peer in (record.content.publisher, *record.content.peers):
            if not view.is_known(peer):
                named.setdefault(peer.id, peer)
    if named:
        peers = kit.random.sample(list(named.values()), min(len(named), config.max_join_peers))
        kit.report(Merged(rule, tuple(peers)))
        await kit.swarm.join(peers)
