"""When messages share a signature, in virtual time."""

import pytest
import trio

from rendezvous import HistoryConfig, QueueConfig
from tests.support.lab import until

from .test_queues import pair


async def settled_pair(lab):
    writer, reader = await pair(lab)
    await trio.sleep(5)
    return writer.topic, reader.topic


async def signatures_for(count, reader):
    await until(lambda: reader.statistics().messages_received == count)
    return reader.statistics().envelopes_received


async def test_a_lone_message_has_left_when_broadcast_returns(lab):
    writer, _ = await settled_pair(lab)
    for count in (1, 2, 3):
        await writer.broadcast(b"alone")
        assert writer.statistics().messages_sent == count
        await trio.sleep(0.02)


async def test_a_tight_loop_fills_its_batches(lab):
    writer, reader = await settled_pair(lab)
    for _ in range(1 + 63 * 3 + 5):
        await writer.broadcast(b"burst")
    assert await signatures_for(1 + 63 * 3 + 5, reader) == 5


@pytest.mark.parametrize(("turns", "signatures"), [(1, 2), (10, 7)])
async def test_messages_share_signatures_though_the_program_yields(lab, turns, signatures):
    writer, reader = await settled_pair(lab)
    for _ in range(40):
        await writer.broadcast(b"steady")
        for _ in range(turns):
            await trio.lowlevel.checkpoint()
    assert await signatures_for(40, reader) <= signatures


async def test_a_flush_does_not_wait_for_more_to_come(lab, nursery):
    writer, _ = await settled_pair(lab)
    for _ in range(64 * 6):
        await writer.broadcast(b"busy")
    assert writer.statistics().messages_queued == 5
    nursery.start_soon(writer.flush)
    for _ in range(10):
        await trio.lowlevel.checkpoint()
    assert writer.statistics().messages_queued == 0


async def test_a_writer_that_waits_for_room_is_not_also_held_for_more_to_come(lab):
    reader = await lab.add(dht_routers=[])
    queues = QueueConfig(outbox_messages=1)
    writer = (await lab.add(dht_routers=[], peers=[reader.contact], queues=queues)).topic
    await trio.sleep(5)
    started_at = trio.current_time()
    for _ in range(50):
        await writer.broadcast(b"one at a time")
    assert trio.current_time() == started_at


async def test_what_follows_the_last_neighbours_going_is_still_stored(lab):
    reader = await lab.add(dht_routers=[])
    history = HistoryConfig(retention=3600)
    writer = await lab.add(dht_routers=[], peers=[reader.contact], history=history)
    await trio.sleep(5)
    await writer.topic.broadcast(b"sent")
    lab.world.partition([writer.host], [reader.host])
    writer.parts.links._links[reader.id].close("the test ended it")
    for payload in (b"signed ahead", b"and this too"):
        await writer.topic.broadcast(payload)
        for _ in range(5):
            await trio.lowlevel.checkpoint()
    await trio.sleep(1)
    assert len([message async for message in writer.topic.history()]) == 3
