"""Slots, on real libtorrent nodes and on the model."""

import hashlib
import math
from contextlib import AsyncExitStack

import pytest
import trio

import rendezvous
from rendezvous._base.ed25519 import KeyPair
from rendezvous.dht import MAX_SEQ, MutableItem
from rendezvous.dht.turns import Turns
from rendezvous.discovery import make_store, open_dht
from rendezvous.environment import Environment
from rendezvous.records import Published, RecordContent
from rendezvous.records.keys import TopicKeys
from rendezvous.sim._mainline import DhtModel
from rendezvous.sim._world import open_world
from tests.support.lab import SECRET, start_member, until

MINUTE = 29500000


def anywhere():
    return trio.open_memory_channel(math.inf)


async def publish(store, minute=MINUTE, dead=()):
    async def describe():
        return RecordContent(rendezvous.Peer(store.id))

    found, _kept_open = anywhere()
    return await store.replace(minute, describe, found, dead)


async def fetch(store, minute=MINUTE):
    found, _kept_open = anywhere()
    return await store.fetch(minute, found)


async def open_store(stack, config, environment=None):
    environment = environment or Environment()
    dht = await stack.enter_async_context(open_dht(config, environment))
    topic = TopicKeys("room", SECRET, config.secret_rotation)
    return make_store(dht, topic, KeyPair(environment.random.randbytes(32)), config, environment)


async def five_publish_and_a_sixth_holds_back(new_store):
    stores = [await new_store() for _ in range(5)]
    results = []

    async def run(store):
        results.append(await publish(store))

    async with trio.open_nursery() as nursery:
        for store in stores:
            nursery.start_soon(run, store)
    assert results == [Published.STORED] * 5
    assert await publish(await new_store()) is Published.FULL
    records = (await fetch(await new_store())).records
    assert {record.content.publisher.id for record in records} == {store.id for store in stores}
    assert {record.slot for record in records} == set(range(5))


async def test_five_simultaneous_publishers_on_libtorrent(libtorrent_dht):
    config = rendezvous.Config(listen="127.0.0.1:0", dht_routers=[libtorrent_dht.router])
    async with AsyncExitStack() as stack:
        await five_publish_and_a_sixth_holds_back(lambda: open_store(stack, config))


async def test_five_simultaneous_publishers_across_the_internet(lab):
    async with AsyncExitStack() as stack:
        await five_publish_and_a_sixth_holds_back(
            lambda: open_store(stack, lab.config(), lab.world.add_host().environment)
        )


async def test_records_are_withdrawn_and_replaced_on_libtorrent(libtorrent_dht):
    async def living():
        records = (await fetch(await open_store(stack, config))).records
        return {r.slot: r.content.publisher.id for r in records if not r.content.withdrawn}

    bootstrap = rendezvous.BootstrapConfig(max_bootstrap_records=3)
    config = rendezvous.Config(
        listen="127.0.0.1:0", dht_routers=[libtorrent_dht.router], hidden=True, bootstrap=bootstrap
    )
    async with AsyncExitStack() as stack:
        leaver, dead, heir, searcher = [await open_store(stack, config) for _ in range(4)]
        results = [await publish(store) for store in (leaver, dead, searcher)]
        assert results == [Published.STORED, Published.STORED, Published.FULL]
        await leaver.withdraw(MINUTE, rendezvous.Peer(leaver.id), [])
        assert await living() == {2: dead.id}
        assert await publish(heir) is Published.STORED
        assert await publish(searcher, dead=[dead.id]) is Published.STORED
        assert await living() == {1: heir.id, 2: searcher.id}


async def test_peers_meet_on_libtorrent_with_junk_in_slot_0(libtorrent_dht, nursery):
    config = rendezvous.Config(listen="127.0.0.1:0", dht_routers=[libtorrent_dht.router])
    name_only = TopicKeys("room", "the squatter does not know the secret")
    environment = Environment(wall_clock=lambda: MINUTE * 60 + 20)
    async with open_dht(config) as squatter:
        for minute in (MINUTE - 1, MINUTE):
            keys, salt = name_only.slot(minute, 0)
            assert await squatter.put(MutableItem.sign(keys, salt, MAX_SEQ, b"junk")) == 8
    one, two = [await start_member(nursery, config, environment) for _ in range(2)]
    await until(lambda: one.topic.neighbors == {two.id})
    assert one.topic.statistics().records_unreadable > 0


@pytest.fixture
async def new_store(lab):
    async def hold(config, task_status):
        async with AsyncExitStack() as stack:
            task_status.started(await open_store(stack, config, lab.world.add_host().environment))
            await trio.sleep_forever()

    return lambda **settings: lab.nursery.start(hold, lab.config(**settings))


async def test_hidden_leaves_slot_0_empty(new_store):
    assert await publish(await new_store(hidden=True)) is Published.STORED
    assert [record.slot for record in (await fetch(await new_store())).records] == [1]


async def test_a_rotation_of_ones_own_keeps_out_those_without_it(new_store):
    class Peppered:
        def derive(self, topic_hash, minute, secret_hash):
            return hashlib.sha256(b"pepper" + secret_hash + minute.to_bytes(8)).digest()

    await publish(await new_store(secret_rotation=Peppered()))
    assert len((await fetch(await new_store(secret_rotation=Peppered()))).records) == 1
    plain = await fetch(await new_store())
    assert (plain.records, plain.unreadable) == ((), 1)


async def test_a_publish_is_retried_with_jitter_and_then_gives_up(lab, new_store):
    lab.world.dht.set_up(False)
    store = await new_store()
    assert not (await fetch(store)).reachable
    durations = []
    for _ in range(2):
        started_at = trio.current_time()
        assert await publish(store) is Published.FAILED
        durations.append(trio.current_time() - started_at)
    assert all(3 * 5 < duration < 3 * 15 + 4 * 10 for duration in durations)
    assert abs(durations[0] - durations[1]) > 0.1
    lab.world.network.clock.call_at(trio.current_time() + 4, lab.world.dht.set_up, True)
    assert await publish(store) is Published.STORED


async def test_a_hundred_topics_take_turns_at_a_small_dht(lab):
    results = []

    async def run(name):
        topic, keys = TopicKeys(name, SECRET, None), KeyPair(bytes(32))
        results.append(await fetch(make_store(dht, topic, keys, config, environment)))

    async with open_world(seed=1, dht=DhtModel(nodes=20, silent=0)) as world:
        config, environment = lab.config(), world.add_host().environment
        async with open_dht(config, environment) as dht, trio.open_nursery() as inner:
            for number in range(100):
                inner.start_soon(run, f"room {number}")
        assert [result.reachable for result in results] == [True] * 100
        assert world.dht.bans == 0


@pytest.mark.parametrize(
    ("is_crowded", "order", "seconds"), [(False, [1, 2, 3], 0), (True, [3, 1, 2], 3)]
)
async def test_four_topics_begin_at_once_and_more_wait_a_while_for_room(
    lab, is_crowded, order, seconds
):
    turns, began, started_at = Turns(lambda: is_crowded), {}, trio.current_time()

    async def begin(rank):
        await turns.begin(bytes([rank]))
        began[rank] = trio.current_time() - started_at

    lab.nursery.start_soon(turns.run)
    for rank in (9, 8, 7, 6):
        await begin(rank)
    async with trio.open_nursery() as nursery:
        for rank in (3, 1, 2):
            nursery.start_soon(begin, rank)
            await trio.sleep(0.002)
    assert list(began) == [9, 8, 7, 6, *order]
    assert list(began.values()) == pytest.approx([0] * 4 + [seconds] * 3, abs=0.05)
