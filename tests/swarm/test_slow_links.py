"""Slow lines, pauses and blackouts, in virtual time and with the default settings."""

import statistics

import pytest
import trio

from rendezvous import HistoryConfig, Message, Missed, NeighborDown
from tests.support.lab import until

MIB = 1 << 20


async def swarm(lab, rate=None, fast=4, **settings):
    """Some near members, and last one behind that many bit/s and 100 ms."""
    hosts = [lab.world.add_host(round_trip=0.002) for _ in range(fast)]
    hosts.append(lab.world.add_host(up=rate, down=rate, round_trip=0.1))
    members = []
    for host in hosts:
        peers = [member.contact for member in members[:1]]
        members.append(await lab.add(host=host, dht_routers=[], peers=peers, **settings))
        await trio.sleep(3)
    await members[-1].topic.join_peers([member.contact for member in members[:-1]])
    await until(lambda: len(members[-1].topic.neighbors) == fast)
    await trio.sleep(3)
    for member in members:
        member.events.clear()
    return members


async def stream(member, count, size, gap=0.0):
    start = trio.current_time()
    for number in range(count):
        await trio.sleep_until(start + number * gap)
        await member.topic.broadcast(number.to_bytes(size))


def numbers(reader, author):
    return [int.from_bytes(m.payload) for m in reader.seen(Message) if m.author == author.id]


async def all_get(readers, author, count, seconds):
    for reader in readers:
        await until(lambda r=reader: r.topic.statistics().messages_received >= count, seconds, 0.25)
    await trio.sleep(0.1)
    for reader in readers:
        assert numbers(reader, author) == list(range(count))
        assert reader.seen(Missed) == []


def dropped(members):
    return [e.reason for m in members for e in m.seen(NeighborDown) if "room" not in e.reason]


@pytest.mark.parametrize("rate", [40, pytest.param(400, marks=pytest.mark.scenarios)])
async def test_a_member_that_is_frozen_for_18_s_under_100_kib_a_second_loses_none(lab, rate):
    author, *readers = await swarm(lab, fast=2)
    readers[-1].host.pause(18)
    await stream(author, 18 * rate, 102_400 // rate, 1 / rate)
    await all_get(readers, author, 18 * rate, 30)


async def test_a_slow_member_that_is_offered_too_much_gets_it_all_and_only_once(lab):
    author, *readers = members = await swarm(lab, 256e3)
    before = readers[-1].host.bytes_down
    await stream(author, 300, 20_000, 0.1)
    await all_get(readers, author, 300, 220)
    assert dropped(members) == []
    assert readers[-1].host.bytes_down - before < 1.15 * 300 * 20_000


# On 64 kbit/s the heartbeats and shuffles of four links alone take a twentieth of the line.
@pytest.mark.parametrize(("rate", "size", "most"), [(256e3, MIB, 1.15), (64e3, 400_000, 1.2)])
@pytest.mark.parametrize("is_up", [True, False], ids=["up", "down"])
async def test_one_large_message_crosses_a_slow_line_once(lab, rate, size, most, is_up):
    *_, slow = members = await swarm(lab, rate)
    author = slow if is_up else members[0]
    before = slow.host.bytes_up if is_up else slow.host.bytes_down
    await stream(author, 1, size)
    await all_get([m for m in members if m is not author], author, 1, 1.3 * 8 * size / rate)
    await trio.sleep(3)
    assert dropped(members) == []
    assert (slow.host.bytes_up if is_up else slow.host.bytes_down) - before < most * size


async def test_a_slow_author_that_keeps_sending_uploads_one_copy(lab):
    *readers, author = await swarm(lab, 256e3)
    before = author.host.bytes_up
    await stream(author, 100, 20_000, 0.5)
    await all_get(readers, author, 100, 40)
    assert author.host.bytes_up - before < 1.15 * 100 * 20_000


async def test_what_is_sent_into_a_blackout_arrives_after_it_and_flush_does_not_lie(lab):
    *readers, author = await swarm(lab)
    lab.world.partition([author.host], [reader.host for reader in readers])
    began = trio.current_time()
    await stream(author, 8, 100, 1)
    assert not await author.topic.flush()
    await trio.sleep_until(began + 45)
    assert not any(reader.payloads for reader in readers)
    lab.world.heal()
    await all_get(readers, author, 8, 30)
    assert await author.topic.flush()


@pytest.mark.parametrize("is_reachable", [True, False])
async def test_a_program_that_blocks_and_then_broadcasts_and_leaves_is_heard_or_warned(
    lab, caplog, is_reachable
):
    *readers, author = await swarm(lab, fast=2)
    if not is_reachable:
        lab.world.partition([author.host], [reader.host for reader in readers])
    with author.host.running():
        author.host.pause(12)
        await trio.sleep(0.01)
        await author.topic.broadcast(b"the result")
        began = trio.current_time()
        await author.stop()
    assert trio.current_time() - began < 5
    await trio.sleep(2)
    assert [reader.payloads for reader in readers] == [[b"the result"] * is_reachable] * 2
    assert ("before we left" in caplog.text) != is_reachable


async def test_catch_up_goes_on_when_one_reply_takes_far_longer_than_10_s(lab):
    settings = {"dht_routers": [], "history": HistoryConfig(retention=3600)}
    keeper = await lab.add(**settings)
    await (await lab.add(peers=[keeper.contact], **settings)).topic.wait_joined()
    await stream(keeper, 2, 300_000)
    await trio.sleep(10)
    host = lab.world.add_host(up=64e3, down=64e3, round_trip=0.1)
    late = await lab.add(host=host, peers=[keeper.contact], **settings)
    await all_get([late], keeper, 2, 100)
    assert all(message.catch_up for message in late.seen(Message))
    assert host.bytes_down < 1.15 * 600_000


async def test_a_message_that_waits_for_over_3_minutes_is_delivered(lab, caplog):
    author, reader = await swarm(lab, 128e3, fast=1)
    began = trio.current_time()
    await stream(author, 4, MIB)
    await all_get([reader], author, 4, 330)
    assert trio.current_time() - began > 250
    assert caplog.text == ""


async def fast_members_delays(lab, rate):
    loud, quiet, *others, _ = await swarm(lab, rate)
    delays = []

    async def listen(member):
        async for message in member.topic.messages():
            delays.append(member.host.environment.wall_clock() - message.timestamp)

    async with trio.open_nursery() as listeners:
        for member in (loud, quiet, *others):
            listeners.start_soon(listen, member)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(stream, loud, 400, 20_000, 0.1)
            nursery.start_soon(stream, quiet, 200, 100, 0.2)
        await trio.sleep(2)
        listeners.cancel_scope.cancel()
    assert len(delays) == 3 * 600
    return statistics.quantiles(delays, n=100)[-1]


async def test_a_slow_member_does_not_delay_the_fast_ones(lab):
    assert await fast_members_delays(lab, 1e6) <= 2 * await fast_members_delays(lab, None)


async def test_a_small_message_passes_another_authors_large_one(lab):
    loud, quiet, *_, slow = await swarm(lab, 256e3)
    await stream(loud, 1, MIB)
    for count in range(1, 6):
        await trio.sleep(4)
        await quiet.topic.broadcast(b"small")
        await until(lambda n=count: slow.payloads == [b"small"] * n, 3)


async def test_a_line_that_slows_down_under_a_large_window_is_not_dropped(lab):
    author, reader = members = await swarm(lab, fast=1)
    await stream(author, 12, MIB)
    await until(lambda: len(reader.payloads) >= 10)
    reader.host.set_bandwidth(256e3, 256e3)
    await all_get([reader], author, 12, 90)
    assert dropped(members) == []
