"""Links in virtual time."""

import pytest
import trio

from rendezvous import NeighborDown
from rendezvous.sim import NetworkModel
from tests.support.lab import until


async def pair(lab):
    a = await lab.add(dht_routers=[])
    b = await lab.add(dht_routers=[], peers=[a.contact])
    await until(lambda: a.topic.neighbors and b.topic.neighbors)
    return a, b


@pytest.mark.parametrize("delay", [0, 0.4, 0.8, 1.2, 2.1])
async def test_a_dead_link_is_noticed_within_10_s(lab, delay):
    a, b = await pair(lab)
    await trio.sleep(20 + delay)
    await b.kill()
    await until(lambda: not a.topic.neighbors, 9)
    await trio.sleep(0.1)
    assert a.seen(NeighborDown) == [NeighborDown(b.id, "it fell silent")]


async def test_a_quiet_link_lives(lab):
    a, b = await pair(lab)
    await trio.sleep(600)
    assert a.topic.neighbors == {b.id}
    assert not a.seen(NeighborDown)


async def test_a_link_that_dies_one_way_is_dropped_and_comes_back(lab):
    a, b = await pair(lab)
    lab.world.partition([a.host], [b.host], one_way=True)
    await until(lambda: not a.topic.neighbors and not b.topic.neighbors, 10)
    await trio.sleep(60)
    lab.world.heal()
    await until(lambda: a.topic.neighbors, 30)


@pytest.mark.parametrize("is_line_full", [False, True])
async def test_a_link_beside_a_full_slow_line_is_given_time_for_lost_heartbeats(lab, is_line_full):
    source, bystander = await lab.add(dht_routers=[]), await lab.add(dht_routers=[])
    host = lab.world.add_host(up=64e3, down=64e3, round_trip=0.1)
    slow = await lab.add(dht_routers=[], host=host, advertise=["10.9.9.9:1"])
    await slow.topic.join_peers([source.contact, bystander.contact])
    await until(lambda: len(slow.topic.neighbors) == 2)
    await source.topic.broadcast(bytes(600_000 if is_line_full else 1))
    await trio.sleep(8)
    lab.world.partition([slow.host], [bystander.host])
    await trio.sleep(27)
    assert (bystander.id in slow.topic.neighbors) == is_line_full
    assert (slow.id in bystander.topic.neighbors) == is_line_full
    await until(lambda: bystander.id not in slow.topic.neighbors, 22)


@pytest.mark.parametrize(("delay", "is_kept"), [(0, True), (10, False)])
async def test_a_link_that_stalls_on_its_first_bulk_is_given_time(lab, delay, is_kept):
    a, b = await pair(lab)
    await trio.sleep(5)
    await a.topic.broadcast(bytes(4000))
    await until(lambda: b.payloads)
    await trio.sleep(delay)
    lab.world.partition([a.host], [b.host])
    await trio.sleep(15)
    assert bool(b.topic.neighbors) == is_kept


async def test_light_traffic_on_a_lossy_link_does_not_put_off_noticing_a_crash(lab):
    a, b = await pair(lab)
    lab.world.network.model = NetworkModel(loss=0.05)
    await trio.sleep(60)
    link = a.parts.links._links[b.id]
    for _ in range(400):
        await a.topic.broadcast(bytes(100))
        await trio.sleep(1)
        assert not link.is_crawling
    await b.kill()
    await until(lambda: not a.topic.neighbors, 9)
