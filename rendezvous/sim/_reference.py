"""The baseline: distributed-topic-tracker's discovery, step by step as its protocol page gives it.

It has one slot and no read-back. Bootstrap ends for good at the first neighbour, and the two merge
rules are all that heals. As in the crate, a node's gets and puts run one at a time, and a get that
meets a silent node waits out its timeout.

It runs on our DHT client, links and gossip, and its records carry addresses, which the real one
has to look up. It is a model, and its times are not the crate's.
"""

from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress

import trio

from .._base.clock import unix_minute
from .._base.ed25519 import KeyPair
from ..actors import Merged, Swarm
from ..config import Config
from ..dht import MAX_SEQ, Dht, MutableItem
from ..environment import Environment
from ..errors import ProtocolError
from ..events import State, Status
from ..peers import Peer
from ..records import RecordContent
from ..records.keys import TopicKeys
from ..records.record import sign_record, verify_record
from ..records.sealing import open_value, seal_value

_REQUEST_TIMEOUT_SECONDS = 2.0
"""The `mainline` crate's."""


class Reference:
    has_lock_and_wait = True
    """The two things that it takes from the crate. The table of scenarios also runs it without."""

    def __init__(
        self,
        dht: Dht,
        topic: TopicKeys,
        keys: KeyPair,
        swarm: Swarm,
        config: Config,
        environment: Environment,
        report: Callable[[Status | Merged], None],
    ) -> None:
        self._dht = dht
        self._topic = topic
        self._keys = keys
        self._swarm = swarm
        self._config = config
        self._random = environment.random
        self._wall_clock = environment.wall_clock
        self._report = report
        self._published_in: int | None = None
        self._turn = trio.Lock() if self.has_lock_and_wait else nullcontext()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            await self._bootstrap(nursery)
            self._report(Status(State.JOINED, "connected to the swarm"))
            for actor in (self._publisher, self._bubble_merge, self._overlap_merge):
                nursery.start_soon(actor)

    def _minute(self) -> int:
        return unix_minute(self._wall_clock())

    async def _look_up(self, keys: KeyPair, salt: bytes) -> list[MutableItem]:
        async with self._turn:
            dht, search = self._dht, self._dht.get(keys.public, salt)
            sent = dht.statistics().queries_sent
            items = [item async for item in search]
            if self.has_lock_and_wait and dht.statistics().queries_sent - sent > search.answers > 0:
                # Our client gave up after its patience.
                await trio.sleep(max(_REQUEST_TIMEOUT_SECONDS - dht.patience, 0))
            return items

    async def _get(self, minute: int) -> list[RecordContent]:
        records = []
        for item in await self._look_up(*self._topic.slot(minute, 0)):
            with suppress(ProtocolError):
                signed = open_value(item.value, self._topic.minute_secret(minute))
                records.append(verify_record(signed, self._topic.topic_hash, minute))
        return [record for record in records if record.publisher.id != self._keys.public]

    async def _get_two(self, minute: int) -> list[RecordContent]:
        return await self._get(minute - 1) + await self._get(minute)

    async def _publish(self) -> None:
        self._published_in = minute = self._minute()
        if len(await self._get(minute)) >= self._config.bootstrap.max_bootstrap_records:
            return
        swarm, config = self._swarm, self._config.dht
        content = RecordContent(
            swarm.local_peer(), (*swarm.neighbors(),), (*swarm.recent_hashes(),)
        )
        signed = sign_record(self._keys, self._topic.topic_hash, minute, content)
        value = seal_value(signed, self._topic.sealing_keys(minute), self._random)
        item = MutableItem.sign(*self._topic.slot(minute, 0), MAX_SEQ, value)
        async with self._turn:
            for retries_left in reversed(range(config.retries + 1)):
                if await self._dht.put(item, cas=MAX_SEQ) or not retries_left:
                    return
                await self._sleep(config.base_retry_interval, config.max_retry_jitter)

    async def _bootstrap(self, nursery: trio.Nursery) -> None:
        config, is_joined = self._config.bootstrap, self._swarm.neighbors
        # The page leaves open whether bootstrap waits for its puts. The crate does not.
        if config.publish_record_on_startup:
            nursery.start_soon(self._publish)
        back = int(config.check_older_records_first_on_startup)
        while not is_joined():
            records, back = await self._get_two(self._minute() - back), 0
            for peer in self._others(p for r in records for p in (r.publisher, *r.peers)):
                if not is_joined():
                    await self._swarm.join_peers([peer])
                    await trio.sleep(config.per_peer_join_settle_time)
            if records and not is_joined():
                await trio.sleep(config.join_confirmation_wait_time)
            if not is_joined():
                if self._published_in != self._minute():
                    nursery.start_soon(self._publish)
                pause = (
                    config.discovery_poll_interval if records else config.no_peers_retry_interval
                )
                await trio.sleep(pause)

    async def _publisher(self) -> None:
        config = self._config.publisher
        await trio.sleep(config.initial_delay)
        while config.enabled:
            await self._publish()
            await self._sleep(config.base_interval, config.max_jitter)

    async def _bubble_merge(self) -> None:
        config = self._config.bubble_merge
        await trio.sleep(config.initial_interval)
        while config.enabled:
            if len(self._swarm.neighbors()) < config.min_neighbors:
                records = await self._get_two(self._minute())
                peers = self._others(peer for record in records for peer in record.peers)
                await self._merge("bubble", peers[: config.max_join_peers])
            await self._sleep(config.base_interval, config.max_jitter)

    async def _overlap_merge(self) -> None:
        config = self._config.overlap_merge
        await trio.sleep(config.initial_interval)
        while config.enabled:
            if self._swarm.recent_hashes():
                records = await self._get_two(self._minute())
                ours = set(self._swarm.recent_hashes())
                apart = [
                    r for r in records if r.message_hashes and ours.isdisjoint(r.message_hashes)
                ]
                await self._merge(
                    "overlap", self._others(p for r in apart for p in (r.publisher, *r.peers))
                )
            await self._sleep(config.base_interval, config.max_jitter)

    async def _merge(self, rule: str, peers: list[Peer]) -> None:
        if peers:
            self._report(Merged(rule, tuple(peers)))
            await self._swarm.join_peers(peers)

    def _others(self, peers: Iterable[Peer]) -> list[Peer]:
        known = {self._keys.public, *(peer.id for peer in self._swarm.neighbors())}
        return list({peer.id: peer for peer in peers if peer.id not in known}.values())

    async def _sleep(self, base: float, max_jitter: float) -> None:
        await trio.sleep(base + self._random.uniform(0, max_jitter))
