import dataclasses

import pytest
import trio

import rendezvous
from rendezvous import HistoryConfig, Message, QueueConfig
from tests.support.commands import Process, private
from tests.support.lab import LOOPBACK, OTHER_SECRET, SECRET, start_member, until

DAY = HistoryConfig(retention=86400)


async def add(lab, *peers, history=DAY, **settings):
    return await lab.add(
        dht_routers=[], peers=[peer.contact for peer in peers], history=history, **settings
    )


async def say(member, numbers):
    for number in numbers:
        await member.topic.broadcast(b"%d" % number)
    await trio.sleep(1)


async def stored(member, since=0):
    return [message.payload async for message in member.topic.history(since)]


def test_a_late_joiner_gets_500_earlier_lines_once_each_on_real_sockets():
    options = ("room", *private("127.0.0.1:9"), "--history", "24h")
    lines = [f"line {number}" for number in range(500)]
    with Process("serve", *options) as keeper:
        with Process("join", *options, "--peer", keeper.contact) as writer:
            writer.type("\n".join(lines))
            assert writer.finish() == 0
        with Process("join", *options, "--peer", keeper.contact) as late:
            late.expect("message", count=500)
            assert late.finish() == 0
    assert [(e["text"], e["catch_up"]) for e in late.events("message")] == [
        (t, True) for t in lines
    ]


async def test_history_is_off_by_default_and_such_a_peer_works_beside_one_that_has_it(lab):
    keeper = await add(lab)
    first = await add(lab, keeper, history=HistoryConfig())
    await say(first, [1])
    await trio.sleep(5)
    late = await add(lab, keeper, history=HistoryConfig())
    await trio.sleep(300)
    assert (await stored(keeper), late.payloads) == ([b"1"], [])
    assert keeper.topic.statistics().history.sync_bytes < 2000
    with pytest.raises(rendezvous.ConfigError, match="history is off"):
        late.topic.history()


async def test_a_restart_keeps_the_log_and_what_was_said_alone_and_repeats_nothing(lab, tmp_path):
    other = await add(lab)
    we = await add(lab, other, data_dir=tmp_path)
    await say(other, [1, 2])
    await until(lambda: we.payloads == [b"1", b"2"])
    lab.world.partition([we.host], [other.host])
    await until(lambda: not we.topic.neighbors)
    await say(we, [3])
    await we.kill()
    await say(other, [4])
    we = await add(lab, other, data_dir=tmp_path)
    await trio.sleep(200)
    assert (we.payloads, other.payloads) == ([b"4"], [b"3"])
    assert await stored(we) == await stored(other) == [b"1", b"2", b"3", b"4"]
    assert await stored(we, other.seen(Message)[0].timestamp) == [b"3", b"4"]


async def test_what_waits_for_a_stalled_neighbour_is_stored_on_leaving(lab, tmp_path, caplog):
    other = await add(lab)
    we = await add(lab, other, data_dir=tmp_path)
    await until(lambda: we.topic.neighbors)
    we.swarm.spreader.obstacle = lambda scope: trio.sleep_forever
    await say(we, [1])
    await we.stop()
    assert "1 message(s) were never sent" in caplog.text and "after our next start" in caplog.text
    await add(lab, other, data_dir=tmp_path)
    await until(lambda: other.payloads == [b"1"])


async def test_a_log_follows_a_change_of_secret_but_is_never_another_groups(lab, tmp_path):
    we = await add(lab, data_dir=tmp_path)
    await say(we, [1])
    we.topic.change_secret(OTHER_SECRET, previous_secret=SECRET)
    for secret, expected in ((OTHER_SECRET, [b"1"]), ("a third group's secret, all its own", [])):
        await we.stop()
        we = await add(lab, data_dir=tmp_path, secret=secret)
        assert await stored(we) == expected


async def test_old_messages_expire(lab):
    we = await add(lab, history=HistoryConfig(retention=100))
    for number in range(3):
        await say(we, [number])
        await trio.sleep(70)
    assert (await stored(we), we.topic.statistics().history.messages) == ([b"2"], 1)


async def test_a_long_catch_up_waits_for_a_slow_reader_and_lets_live_messages_through(lab):
    keeper = await add(lab)
    witness = await add(lab, keeper)
    await witness.topic.wait_joined()
    await say(keeper, range(3000))
    await trio.sleep(5)
    late = await add(lab, keeper, queues=QueueConfig(inbox_events=1024), read=False)
    read = []
    async for message in late.topic.messages():
        read.append(message)
        if len(read) == 1:
            await keeper.topic.broadcast(b"live")
        if len(read) % 10 == 0:
            await trio.sleep(0.1)
        if len(read) == 3001:
            break
    assert [m.payload for m in read if m.catch_up] == [b"%d" % n for n in range(3000)]
    assert [m.payload for m in read].index(b"live") < 1000


async def test_while_the_log_cannot_be_written_messages_still_arrive_and_only_once(lab, caplog):
    other = await add(lab)
    we = await add(lab, other)
    await we.topic.wait_joined()
    (database := we.swarm.archive.log._db).execute("PRAGMA query_only = 1")
    await say(other, [1])
    await trio.sleep(100)
    assert (await stored(we), "history is not being kept" in caplog.text) == ([], True)
    database.execute("PRAGMA query_only = 0")
    await trio.sleep(100)
    assert (await stored(we), we.payloads) == ([b"1"], [b"1"])


@pytest.mark.parametrize("clean", [True, False], ids=["stopped", "killed"])
async def test_the_clock_does_not_run_backwards_across_a_restart_and_a_step(
    nursery, tmp_path, clean
):
    stamps = []
    for now in (1_800_000_000, 1_799_999_950):
        environment = rendezvous.environment.Environment(wall_clock=lambda now=now: now)
        member = await start_member(
            nursery, dataclasses.replace(LOOPBACK, data_dir=tmp_path), environment
        )
        stamps += [member.parts.clock.stamp() for _ in range(2)]
        as_if_killed = (tmp_path / "clock.json").read_bytes()
        await member.stop()
        if not clean:
            (tmp_path / "clock.json").write_bytes(as_if_killed)
    assert stamps == sorted(set(stamps))
