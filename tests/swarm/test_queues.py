"""The queues at both ends, in virtual time."""

import dataclasses

import pytest
import trio

from rendezvous import ClosedError, Lagged, LaggedError, Message, QueueConfig
from tests.support.lab import start_member, until


async def pair(lab, **settings):
    reader = await lab.add(dht_routers=[], read=False, **settings)
    writer = await lab.add(dht_routers=[], peers=[reader.contact])
    await writer.topic.wait_joined()
    return writer, reader


async def send(writer, numbers):
    for number in numbers:
        await writer.topic.broadcast(b"%d" % number)
    assert await writer.topic.flush()


async def test_with_no_neighbour_broadcast_queues_then_waits_then_delivers_all(lab):
    writer = await lab.add(dht_routers=[], queues=QueueConfig(outbox_messages=3))
    with trio.move_on_after(3600) as scope:
        for number in range(4):
            await writer.topic.broadcast(b"%d" % number)
    assert scope.cancelled_caught
    reader = await lab.add(dht_routers=[], peers=[writer.contact])
    await send(writer, [9])
    await until(lambda: len(reader.payloads) == 4)
    assert reader.payloads == [b"0", b"1", b"2", b"9"]


async def test_a_reader_that_falls_behind_is_told_the_count_and_goes_on(lab):
    writer, reader = await pair(lab, queues=QueueConfig(inbox_events=10))
    await trio.sleep(5)
    messages, events = reader.topic.messages(), reader.topic.events()
    await send(writer, range(25))
    with pytest.raises(LaggedError) as raised:
        await anext(messages)
    assert raised.value.count == 15
    assert (await anext(messages)).payload == b"15"
    lagged = await anext(events)
    assert isinstance(lagged, Lagged) and lagged.count >= 15
    assert (await anext(events)).payload == b"15"


async def test_iterators_see_everything_side_by_side_and_resume_one_after_another(lab):
    writer, reader = await pair(lab)
    await send(writer, range(3))
    one, two = reader.topic.messages(), reader.topic.messages()
    assert [(await anext(it)).payload for it in (one, two, one)] == [b"0", b"0", b"1"]
    assert (await anext(reader.topic.messages())).payload == b"2"


async def test_closing_ends_readers_refuses_writers_and_reports_the_unsent(lab, caplog):
    member = await lab.add(dht_routers=[], read=False)
    await member.topic.broadcast(b"never sent")
    await member.stop()
    assert [event async for event in member.topic.events() if isinstance(event, Message)] == []
    for call in (lambda: member.topic.broadcast(b""), member.topic.wait_joined, member.topic.flush):
        with pytest.raises(ClosedError):
            await call()
    assert "1 message(s) were never sent" in caplog.text


async def test_flush_says_when_nobody_confirmed(lab):
    writer, reader = await pair(lab)
    await reader.kill()
    await writer.topic.broadcast(b"into the void")
    assert not await writer.topic.flush()


async def test_what_is_sent_during_a_short_break_arrives_after_it(lab):
    writer, reader = await pair(lab)
    lab.world.partition([writer.host], [reader.host])
    await writer.topic.broadcast(b"meanwhile")
    await until(lambda: not writer.topic.neighbors and not reader.topic.neighbors)
    lab.world.heal()
    with trio.fail_after(20):
        assert (await anext(reader.topic.messages())).payload == b"meanwhile"


async def test_after_the_clock_steps_back_messages_wait_rather_than_be_refused(lab, caplog):
    writer, reader = await pair(lab)
    writer.host.epoch += 200
    writer.parts.clock.stamp()
    writer.host.epoch -= 200
    await writer.topic.broadcast(b"patient")
    with trio.fail_after(100):
        assert (await anext(reader.topic.messages())).payload == b"patient"
    assert "clock stepped back" in caplog.text


async def test_flush_does_not_take_a_neighbours_word_for_what_it_was_never_sent(lab):
    writer, direct = await pair(lab)
    other = await lab.add(dht_routers=[], peers=[writer.contact])
    await until(lambda: len(other.topic.neighbors) == 2)
    await trio.sleep(2)
    writer.swarm.spreader._supplies[other.id].cursors.clear()  # As if it took them second hand.
    direct.host.power_off()
    await send(writer, [1])
    await writer.kill()
    await until(lambda: other.payloads == [b"1"])


async def test_a_fast_clock_does_not_make_an_honest_members_messages_too_new_for_a_third(lab):
    middle = await lab.add(dht_routers=[])
    fast, slow = [
        await lab.add(
            dht_routers=[], peers=[middle.contact], host=lab.world.add_host(clock_offset=offset)
        )
        for offset in (90, -40)
    ]
    await fast.topic.broadcast(b"pulls the clock ahead")
    await until(lambda: middle.payloads and slow.topic.neighbors)
    await middle.topic.broadcast(b"honest")
    await until(lambda: b"honest" in slow.payloads)


async def test_an_onlooker_neither_takes_our_messages_nor_confirms_them(lab, nursery):
    writer, reader = await pair(lab)
    environment = dataclasses.replace(lab.world.add_host().environment, is_onlooker=True)
    config = lab.config(dht_routers=[], peers=[writer.contact])
    onlooker = await start_member(nursery, config, environment)
    await until(lambda: onlooker.id in writer.topic.neighbors)
    await reader.kill()
    await writer.topic.broadcast(b"into the void")
    await writer.topic.broadcast_neighbors(b"this too")
    assert not await writer.topic.flush()
    assert onlooker.payloads == []
