"""Every message is delivered or counted as missed, and never both. In virtual time."""

import pytest
import trio

from rendezvous import (
    ConfigError,
    GossipConfig,
    HistoryConfig,
    LinkConfig,
    Message,
    Missed,
    NeighborDown,
    QueueConfig,
)
from rendezvous.gossip import buffer
from rendezvous.gossip.run_messages import Jump, Note, Notes, Piece, Want
from rendezvous.messages.kinds import Scope
from rendezvous.swarm.frames import Frame
from tests.support.lab import until

SMALL = GossipConfig(cache_bytes=100_000, shuffle_interval=1e6)
SKIP = QueueConfig(slow_members="skip")
HOUR = HistoryConfig(retention=3600)


async def add(lab, *peers, rate=None, **settings):
    """A member that others cannot dial, so that the swarm keeps the shape it is given."""
    host = lab.world.add_host(up=rate, down=rate, round_trip=0.02)
    settings = {"advertise": ["10.9.9.9:1"], "gossip": SMALL, **settings}
    member = await lab.add(host=host, dht_routers=[], peers=[p.contact for p in peers], **settings)
    await until(lambda: len(member.topic.neighbors) >= len(peers))
    await trio.sleep(1)
    return member


async def say(author, numbers, gap=0.05, size=10_000):
    for number in numbers:
        await author.topic.broadcast(number.to_bytes(size))
        await trio.sleep(gap)


def account(reader):
    """Each number that it got, and None for each that it was told it missed."""
    entries = []
    for event in reader.seen(Message | Missed):
        is_missed = isinstance(event, Missed)
        entries += [None] * event.count if is_missed else [int.from_bytes(event.payload)]
    return entries


async def settled(reader, count, seconds=120):
    """Returns how many it missed. Each delivery must stand where its number says."""
    await until(lambda: len(account(reader)) >= count, seconds, 0.5)
    await trio.sleep(20)
    entries = account(reader)
    assert len(entries) == count
    assert all(entry in (None, number) for number, entry in enumerate(entries))
    assert reader.topic.statistics().messages_missed == entries.count(None)
    return entries.count(None)


async def cut_off(lab, reader, *others):
    lab.world.partition([reader.host], [other.host for other in others])
    await until(lambda: not reader.topic.neighbors)
    await trio.sleep(3)


async def test_a_member_that_is_too_slow_skips_and_delays_nobody(lab, caplog):
    author = await add(lab, queues=SKIP)
    fast, slow = await add(lab, author), await add(lab, author, rate=256e3)
    began = trio.current_time()
    await say(author, range(200))
    assert trio.current_time() - began < 12
    assert await settled(fast, 200) == 0
    assert 100 < await settled(slow, 200) < 185
    assert "missed" in caplog.text
    assert (await anext(slow.topic.messages())).payload == bytes(10_000)


async def test_by_default_the_author_waits_for_it_even_two_hops_away(lab):
    author = await add(lab, queues=QueueConfig(outbox_messages=1))
    relay = await add(lab, author)
    slow = await add(lab, relay, rate=256e3)
    began = trio.current_time()
    await say(author, range(100))
    assert trio.current_time() - began > 20
    assert relay.swarm.spreader.buffer.size_bytes < 1.2 * SMALL.cache_bytes
    assert await settled(slow, 100) == await settled(relay, 100) == 0


async def test_two_authors_that_each_outrun_the_other_do_not_wait_for_ever(lab):
    one = await add(lab)
    near = await add(lab, one)
    far = await add(lab, near, rate=1e6)
    other = await add(lab, far)
    async with trio.open_nursery() as nursery:
        for author in (one, other):
            nursery.start_soon(say, author, range(100), 0.01)
    assert await settled(one, 100) == await settled(other, 100) == 0


@pytest.mark.parametrize("has_left", [False, True])
@pytest.mark.parametrize("wait", [0, 700], ids=["the last is held", "the last is missed"])
async def test_after_a_long_break_delivered_and_missed_make_up_what_was_sent(lab, wait, has_left):
    relay = await add(lab)
    author, reader = await add(lab, relay), await add(lab, relay)
    await say(author, range(3))
    await settled(reader, 3)
    await cut_off(lab, reader, relay, author)
    await say(author, range(3, 40))
    if has_left:
        await author.stop()
    await trio.sleep(wait)
    lab.world.heal()
    missed = await settled(reader, 40)
    assert missed == 37 if wait else 25 < missed < 37
    assert {event.author for event in reader.seen(Missed)} == {author.id}


async def test_an_author_that_came_and_went_during_the_break_is_counted_too(lab):
    relay = await add(lab)
    reader = await add(lab, relay)
    await cut_off(lab, reader, relay)
    await say(author := await add(lab, relay), range(40))
    await author.stop()
    lab.world.heal()
    assert 25 < await settled(reader, 40) < 40


async def test_what_was_said_before_we_opened_is_neither_delivered_nor_missed(lab):
    author = await add(lab)
    relay = await add(lab, author)
    await say(author, range(1000, 1100))
    await trio.sleep(2)
    late = await add(lab, relay)
    await say(author, range(3))
    assert await settled(late, 3) == 0


async def test_a_neighbour_that_opened_after_us_still_knows_what_we_are_owed(lab):
    author = await add(lab)
    relay = await add(lab, author)
    await say(author, range(1000, 1005))
    await trio.sleep(2)
    reader = await add(lab)
    await say(author, range(5))
    await trio.sleep(2)
    newcomer = await add(lab, relay)
    await say(author, [5])
    await reader.topic.join_peers([newcomer.contact])
    assert await settled(reader, 6) == 5


@pytest.mark.parametrize("own_history", [HistoryConfig(), HOUR], ids=["none", "its own too"])
async def test_a_neighbours_history_fills_what_its_buffer_has_dropped(lab, own_history):
    author = await add(lab, history=HOUR)
    await add(lab, author)
    reader = await add(lab, author, history=own_history)
    await cut_off(lab, reader, author)
    await say(author, range(60))
    before = reader.host.bytes_down
    lab.world.heal()
    assert await settled(reader, 60) == 0
    assert reader.host.bytes_down - before < 1.15 * 600_000


async def skipped_beside_a_relay_with_no_history(lab):
    relay = await add(lab)
    author, reader = [await add(lab, relay, history=HOUR) for _ in range(2)]
    await cut_off(lab, reader, relay, author)
    await say(author, range(40))
    lab.world.heal()
    await until(lambda: 39 in account(reader))
    assert len(account(reader)) < 15
    return author, reader


async def test_catch_up_may_still_fill_a_hole_behind_the_live_messages(lab):
    author, reader = await skipped_beside_a_relay_with_no_history(lab)
    await trio.sleep(100)
    await reader.topic.join_peers([author.contact])
    await trio.sleep(200)
    assert sorted(account(reader)) == list(range(40))


async def test_what_was_counted_as_missed_goes_into_the_history_but_not_to_the_readers(lab):
    author, reader = await skipped_beside_a_relay_with_no_history(lab)
    await until(lambda: len(account(reader)) == 40, 200, 1)
    await reader.topic.join_peers([author.contact])
    await until(lambda: reader.topic.statistics().history.messages == 40)
    await trio.sleep(5)
    assert len(account(reader)) == 40 < 25 + account(reader).count(None)


async def test_leaving_reports_a_hole_that_catch_up_has_not_filled(lab):
    _, reader = await skipped_beside_a_relay_with_no_history(lab)
    await reader.stop()
    (missed,) = [event async for event in reader.topic.events() if isinstance(event, Missed)]
    assert missed.count + len(reader.payloads) == 40


async def test_flush_is_false_once_for_what_nobody_got_and_leaving_warns(lab, caplog):
    author = await add(lab)
    reader = await add(lab, author)
    lab.world.partition([author.host], [reader.host])
    await say(author, range(2))
    await trio.sleep(700)
    lab.world.heal()
    assert await settled(reader, 2) == 2
    assert [await author.topic.flush() for _ in range(2)] == [False, True]
    lab.world.partition([author.host], [reader.host])
    await say(author, [2])
    await author.stop()
    assert "1 message(s) may have reached nobody: no neighbour confirmed" in caplog.text


async def test_flush_is_false_for_a_message_to_neighbours_that_went_into_a_dead_link(lab):
    author = await add(lab)
    reader = await add(lab, author)
    await author.topic.broadcast_neighbors(bytes(500_000))
    assert await author.topic.flush() and len(reader.payloads) == 1
    await reader.kill()
    await author.topic.broadcast_neighbors(b"lost")
    await until(lambda: not author.topic.neighbors)
    await add(lab, author)
    assert not await author.topic.flush()


async def liar_between(lab):
    """An author, and a reader whose one neighbour sends whatever the test gives it."""
    author = await add(lab)
    liar = await add(lab, author)
    reader = await add(lab, liar)
    await say(author, range(2))
    await settled(reader, 2)
    run = liar.swarm.spreader.buffer.runs[author.swarm.sender.outbox.run_ids[Scope.SWARM]]
    wants = []
    handlers = liar.swarm.dispatcher.handlers
    handlers[Frame.WANT] = lambda peer, body: wants.append(Want.decode(body))

    def send(frame, message):
        liar.swarm.links.carrier.send([reader.id], frame, message.encode())

    return run, reader, liar, wants, send


@pytest.mark.parametrize("lie", ["renumbered", "replayed", "far ahead", "jump"])
async def test_a_relay_can_neither_change_a_number_nor_make_us_skip(lab, lie):
    run, reader, liar, wants, send = await liar_between(lab)
    handle = liar.swarm.spreader._supplies[reader.id].cursors[run].handle
    content = run.batches[-1].content
    if lie in ("far ahead", "jump"):
        send(Frame.NOTES, Notes(False, [Note(run.id, 1000, 1000, 1000, False)]))
        await trio.sleep(10)
    if lie == "jump":
        send(Frame.JUMP, Jump(wants[-1].handle, 1000, [], run.proof))
    elif lie != "far ahead":
        first = 2 if lie == "renumbered" else 1
        send(Frame.PIECE, Piece(handle, first, first + 1, first + 1, 0, len(content), 0, content))
    await trio.sleep(60)
    assert account(reader) == [0, 1]
    assert reader.swarm.spreader.buffer.runs[run.id].next == 2
    was_dropped = any("protocol" in getattr(event, "reason", "") for event in reader.events)
    assert was_dropped == (lie in ("renumbered", "jump"))


async def test_a_relay_cannot_pass_off_an_old_run_as_new(lab):
    author = await add(lab, gossip=GossipConfig(cache_retention=7200))
    liar = await add(lab, author, gossip=GossipConfig(cache_retention=7200))
    await say(author, range(2))
    await author.stop()
    await trio.sleep(3600)
    for run in liar.swarm.spreader.buffer.runs.values():
        run.marks = [(number, trio.current_time() + 5) for number, _ in run.marks]
        for held in run.batches:
            held.said_at = trio.current_time() + 5
    reader = await add(lab, liar)
    await until(lambda: reader.topic.statistics().envelopes_rejected == 2)
    assert reader.payloads == []


async def test_authors_that_have_gone_are_forgotten_and_a_silent_one_is_not_missed(lab):
    config = GossipConfig(cache_retention=20, author_retention=200)
    reader = await add(lab, gossip=config)
    relay = await add(lab, reader, gossip=config)
    silent = await add(lab, relay, gossip=config)
    await say(silent, [0])
    for number in range(1, 4):
        await say(visitor := await add(lab, relay, gossip=config), [number])
        await visitor.stop()
    table = reader.swarm.spreader.buffer
    assert len(table.runs) >= 5
    await trio.sleep(250)
    assert (table.size_bytes, sum(bool(run.proof) for run in table.runs.values())) == (0, 0)
    await say(silent, [4])
    assert await settled(reader, 5) == 0


async def test_made_up_authors_stay_within_the_table_and_push_out_no_real_one(lab, monkeypatch):
    monkeypatch.setattr(buffer, "MAX_RUNS", 50)
    run, reader, _, _, send = await liar_between(lab)
    send(Frame.NOTES, Notes(False, [Note(n.to_bytes(41), 9, 0, 0, False) for n in range(500)]))
    await trio.sleep(5)
    runs = reader.swarm.spreader.buffer.runs
    assert (len(runs), runs[run.id].next) == (50 + 2, 2)


async def test_a_member_that_takes_nothing_holds_the_author_up_for_a_bounded_time(lab):
    author = await add(lab, queues=QueueConfig(outbox_messages=1))
    reader, idler = await add(lab, author), await add(lab, author)
    for frame in (Frame.PIECE, Frame.NOTES):
        idler.swarm.dispatcher.handlers[frame] = lambda peer, body: None
    with trio.fail_after(900):
        await say(author, range(60))
    assert await settled(reader, 60) == 0


async def test_a_newcomer_is_not_told_of_what_was_said_before_a_silence(lab):
    author = await add(lab)
    relay = await add(lab, author)
    await say(author, range(1000, 1300), 0.02, 8)
    await trio.sleep(700)
    late = await add(lab)
    await say(author, range(250), 0.02, 8)
    await late.topic.join_peers([relay.contact])
    assert await settled(late, 250) < 250


async def test_a_newcomer_passes_on_word_of_last_messages_that_it_never_had(lab):
    holder = await add(lab)
    author, reader = await add(lab, holder), await add(lab, holder, links=LinkConfig(redial_for=0))
    await say(author, range(2))
    await settled(reader, 2)
    lab.world.partition([reader.host], [holder.host, author.host])
    await say(author, range(2, 7))
    await author.stop()
    await trio.sleep(20)
    await reader.topic.join_peers([(await add(lab, holder)).contact])
    assert await settled(reader, 7) == 5


async def test_a_full_buffer_outlasts_the_link_that_it_was_for(lab):
    author = await add(lab)
    reader = await add(lab, author)
    lab.world.partition([author.host], [reader.host])
    await say(author, range(30))
    await trio.sleep(45)
    lab.world.heal()
    assert await settled(reader, 30) == 0


async def test_flushes_side_by_side_each_tell_of_a_loss(lab):
    author = await add(lab)
    await (await add(lab, author)).kill()
    answers = []

    async def send_and_flush():
        await author.topic.broadcast_neighbors(b"lost")
        answers.append(await author.topic.flush())

    async with trio.open_nursery() as nursery:
        nursery.start_soon(send_and_flush)
        nursery.start_soon(send_and_flush)
    assert answers == [False, False]


async def test_what_a_wrong_clock_makes_us_refuse_is_missed_and_not_confirmed(lab):
    author = await add(lab)
    reader = await add(lab, author)
    reader.host.epoch -= 3600
    await say(author, range(3))
    assert await settled(reader, 3) == 3
    assert not await author.topic.flush()


async def test_time_in_which_our_machine_slept_counts_as_time_with_the_topic_open(lab):
    reader = await add(lab)
    await say(author := await add(lab, await add(lab)), range(5))
    await trio.sleep(60)
    reader.swarm.links.carrier.gate._opened_at += 60
    await reader.topic.join_peers([author.contact])
    assert await settled(reader, 5) == 0


async def test_a_source_that_has_forgotten_a_run_says_so(lab):
    author = await add(lab)
    relay = await add(lab, author, gossip=GossipConfig(cache_retention=8, author_retention=30))
    reader = await add(lab, relay)
    await say(author, [0])
    await trio.sleep(60)
    await say(author, [1])
    await until(lambda: account(reader) == [0, 1], 2)


async def test_an_absurd_age_does_not_make_honest_members_drop_each_other(lab):
    author = await add(lab)
    relay = await add(lab, author)
    reader = await add(lab, relay)
    on_piece = (handlers := relay.swarm.dispatcher.handlers)[Frame.PIECE]
    await say(author, [0])
    await settled(reader, 1)
    handlers[Frame.PIECE] = lambda peer, body: on_piece(
        peer, Piece.decode(body)._replace(age_ms=2**63 - 1).encode()
    )
    await say(author, range(1, 4))
    assert await settled(reader, 4) == 0
    assert reader.seen(NeighborDown) == []


async def test_a_reader_that_leaves_at_once_has_still_confirmed(lab):
    author = await add(lab)
    reader = await add(lab, author)
    await say(author, range(2), 0.1, 8)
    await until(lambda: len(reader.payloads) == 2)
    await reader.stop()
    await until(lambda: not author.topic.neighbors)
    assert await author.topic.flush()


async def test_what_went_into_a_dead_link_goes_to_a_member_that_opens_later(lab):
    author = await add(lab)
    await (await add(lab, author)).kill()
    await say(author, range(3), 1)
    assert await settled(await add(lab, author), 3) == 0
    assert await author.topic.flush()


async def test_a_ticket_that_was_held_up_hides_nothing_from_just_after_the_opening(lab):
    author = await add(lab, await add(lab))
    await say(author, [1000], 5)
    reader = await add(lab)
    await say(author, range(3))
    gate = reader.swarm.links.carrier.gate
    gate._opened_at += 4
    gate._opened_by_wall += 4
    await trio.sleep(5)
    await reader.topic.join_peers([author.contact])
    assert await settled(reader, 3) == 0


def test_slow_members_is_wait_or_skip():
    with pytest.raises(ConfigError, match='"wait" or "skip"'):
        QueueConfig(slow_members="drop")
