"""One member, or one slip, must not cost the others their history."""

import itertools
import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
import trio

from rendezvous import HistoryConfig, Message, PeerEntry, TrustConfig
from rendezvous._base import cbor
from rendezvous._base.database import DatabaseError
from rendezvous._base.ed25519 import KeyPair
from rendezvous.history import log as log_module
from rendezvous.history import sync
from rendezvous.history.schema import MIGRATIONS
from rendezvous.swarm.frames import Frame
from tests.history.test_catch_up import add, say, stored
from tests.support.lab import until
from tests.support.logs import batch, open_log, pull

SMALL = HistoryConfig(retention=86400, max_bytes=1 << 20)
FLOODER = KeyPair(b"f" * 32)


def listing(*members, **settings):
    peers = [PeerEntry(name=f"m{n}", fingerprints=[m.id.hex()]) for n, m in enumerate(members)]
    return TrustConfig(mode="strict", peers=peers, **settings)


async def test_a_strict_node_shows_its_own_messages(lab):
    we = await add(lab, trust=TrustConfig(mode="strict"))
    await say(we, [1])
    assert await stored(we) == [b"1"]


@pytest.mark.parametrize("is_strict", [True, False])
async def test_a_flood_from_a_clock_that_is_ahead_displaces_only_itself(lab, is_strict):
    relay = await add(lab)
    flooder = await add(lab, relay, host=lab.world.add_host(clock_offset=110))
    trust = listing(relay, blocked=[flooder.id.hex()]) if is_strict else TrustConfig()
    we = await add(lab, relay, history=SMALL, trust=trust)
    await we.topic.wait_joined()
    await say(relay, range(50))
    for _ in range(12):
        await flooder.topic.broadcast(bytes(200_000))
    await trio.sleep(10)
    await say(we, [50])
    assert [p for p in await stored(we) if len(p) < 9] == [b"%d" % n for n in range(51)]
    assert we.topic.statistics().history.size_bytes <= SMALL.max_bytes
    before = we.topic.statistics().history
    await trio.sleep(600)
    after = we.topic.statistics().history
    assert (after.caught_up, after.sync_bytes - before.sync_bytes < 20_000) == (0, True)


def test_the_untrusted_go_first_however_little_they_have():
    log = open_log(batches=[batch([n], size=4000) for n in range(22)], max_bytes=100_000)
    count = log.count
    for number in range(40):
        log.add(batch([number], keys=KeyPair(bytes([number + 1]) * 32)), trusted=False)
        assert log.size_bytes <= 100_000
    assert len(log.has([batch([n], size=4000).messages[0].id for n in range(22)])) == count == 22


def test_what_a_log_counts_is_what_it_finds_when_it_opens_again(tmp_path):
    batches = [batch(range(n, n + 5), keys=FLOODER, age=n % 7) for n in range(0, 600, 5)]
    with closing(open_log(tmp_path / "log", [batch([1]), *batches], max_bytes=1 << 16)) as log:
        log.remove([batches[-1].messages[2].id])
        state = log.count, log.size_bytes, log.floors
    with closing(open_log(tmp_path / "log")) as log:
        assert (log.count, log.size_bytes, log.floors) == state
        assert list(log.floors) == [FLOODER.public] and log.has([batch([1]).messages[0].id])


async def test_what_a_full_log_dropped_is_not_stored_again_however_many_authors(monkeypatch):
    monkeypatch.setattr("rendezvous.history.floors._MAX_FLOORS", 8)
    keys = [KeyPair(n.to_bytes(32)) for n in range(1, 60)]
    keeper = open_log(batches=[batch([n], keys=k, size=4000, age=9) for n, k in enumerate(keys)])
    small = open_log(max_bytes=1 << 16, trusts=lambda author: True)
    assert [(await pull(small, keeper))[0] for _ in range(2)] == [len(keys), 0]
    assert len(small.floors) <= 8 + 2


def test_the_floor_that_many_authors_share_spares_the_trusted_and_the_present(monkeypatch):
    monkeypatch.setattr("rendezvous.history.floors._MAX_FLOORS", 8)
    log = open_log(max_bytes=1 << 16)
    for n in range(1, 60):
        log.add(batch([n], keys=KeyPair(n.to_bytes(32)), size=4000, age=-100), trusted=False)
    assert log.add(batch([1], age=500), trusted=True)[0]
    assert log.add(batch([1], keys=FLOODER), trusted=False)[0]


async def test_a_lasting_difference_is_not_listed_again_however_many_ranges_it_has(monkeypatch):
    monkeypatch.setattr(sync, "_MAX_SETTLED", 8)
    keeper = open_log(batches=[batch(range(n, n + 64), size=2) for n in range(0, 1280, 64)])
    small, settled = open_log(max_bytes=1 << 16), {}
    await pull(small, keeper, settled=settled)
    assert (await pull(small, keeper, settled=settled))[:2] == (0, 1)
    assert len(settled) <= 8


async def test_what_a_neighbour_could_not_read_for_a_moment_comes_with_the_next_pass():
    keeper = open_log(batches=[batch(range(n, n + 64)) for n in (0, 64)])
    ours, settled, replies = open_log(), {}, itertools.count()
    await pull(ours, keeper, lambda reply: {} if next(replies) else reply, settled=settled)
    assert (await pull(ours, keeper, settled=settled))[0] == 128


async def test_a_pull_keeps_to_max_bytes_and_delivers_all_once(lab):
    keeper = await add(lab)
    for number in range(30):
        await keeper.topic.broadcast(bytes([number]) * 200_000)
    witness = await add(lab, keeper)
    await until(lambda: len(witness.payloads) == 30)
    await keeper.stop()
    await trio.sleep(5)
    small, sizes = await add(lab, witness, history=SMALL, read=False), []
    with trio.move_on_after(300):
        async for _ in small.topic.messages():
            sizes.append(small.topic.statistics().history.size_bytes)
    assert (len(sizes), max(sizes) <= SMALL.max_bytes) == (30, True)


@pytest.mark.parametrize("style", ["answers", "fragments"])
async def test_a_neighbour_that_drips_holds_up_no_other(lab, style):
    we, keeper = await add(lab), await add(lab)
    await say(keeper, [1])
    keeper.swarm.sender.outbox.take()  # Only its log has it now.
    dripper = await add(lab, we)
    carrier = dripper.swarm.links.carrier

    async def drip(request):
        while style == "fragments":
            carrier.send([we.id], Frame.SYNC, cbor.encode({"junk": bytes(1 << 20)}), is_bulk=True)
            await trio.sleep(8)
        await trio.sleep(8)
        reply = {"covered": 1, "batches": []}
        if "ranges" in request:
            reply = {"since": request["since"], "ranges": [[bytes(32), os.urandom(48 * 64)]]}
        carrier.send([we.id], Frame.SYNC, cbor.encode({"reply": request["request"], **reply}))

    def receive(peer, body):
        if "request" in (request := cbor.decode(body)) and peer == we.id:
            lab.nursery.start_soon(drip, request)

    dripper.swarm.dispatcher.handlers[Frame.SYNC] = receive
    await until(lambda: we.topic.neighbors)
    await trio.sleep(1)
    await keeper.topic.join_peers([we.contact])
    await until(lambda: we.payloads == [b"1"], 20 if style == "answers" else 125, 0.5)
    await trio.sleep(40)
    assert not we.swarm.catch_up._sources[dripper.id].takes_turns


async def test_a_start_with_the_clock_two_days_ahead_destroys_nothing(lab, tmp_path):
    we = await add(lab, data_dir=tmp_path)
    await say(we, [1, 2])
    for offset, shown in ((2 * 86400, []), (0, [b"1", b"2"])):
        await we.stop()
        we = await add(lab, data_dir=tmp_path, host=lab.world.add_host(clock_offset=offset))
        await trio.sleep(100)
        assert await stored(we) == shown


async def test_what_a_wrong_clock_has_dropped_comes_back_but_is_not_delivered_again(lab, tmp_path):
    other = await add(lab)
    we = await add(lab, other, data_dir=tmp_path)
    await say(other, [1, 2])
    await until(lambda: len(we.payloads) == 2)
    while we.swarm.archive.log.trim(we.host.environment.wall_clock() + 2 * 86400):
        pass
    assert await stored(we) == []
    await we.stop()
    we = await add(lab, other, data_dir=tmp_path)
    await trio.sleep(10)
    assert (await stored(we), we.payloads) == ([b"1", b"2"], [])


@pytest.mark.parametrize("feed", ["messages", "events"])
async def test_what_was_not_read_before_a_clean_stop_is_delivered_after_it(lab, tmp_path, feed):
    other, read = await add(lab), []
    for run, count in enumerate((3, 0, 5, 2)):
        we = await add(lab, other, data_dir=tmp_path, read=False)
        await we.topic.wait_joined()
        await say(other, [] if run else range(10))
        events = getattr(we.topic, feed)()
        goal = len(read) + count
        with trio.fail_after(5):
            while len(read) < goal:
                if isinstance(event := await anext(events), Message):
                    read.append(event.payload)
        await we.stop()
    last = await add(lab, other, data_dir=tmp_path)
    await trio.sleep(100)
    assert (read, last.payloads) == ([b"%d" % n for n in range(10)], [])


async def leave_two_unread(lab, tmp_path):
    """The program reads one of three messages."""
    other = await add(lab)
    we = await add(lab, other, data_dir=tmp_path, read=False)
    await we.topic.wait_joined()
    await say(other, range(3))
    await anext(we.topic.messages())
    return we


async def test_a_task_that_watches_events_does_not_read_for_the_reader_of_messages(lab, tmp_path):
    we = await leave_two_unread(lab, tmp_path)
    with trio.move_on_after(1):
        async for _ in we.topic.events():
            pass
    await we.stop()
    we = await add(lab, data_dir=tmp_path)
    await trio.sleep(1)
    assert we.payloads == [b"1", b"2"]


async def test_a_full_disk_does_not_stop_a_start_with_unread_messages(lab, tmp_path, monkeypatch):
    await (await leave_two_unread(lab, tmp_path)).stop()

    def refuse(database):
        raise sqlite3.OperationalError("database or disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(log_module, "transaction", refuse)
        we = await add(lab, data_dir=tmp_path)
    await trio.sleep(1)
    assert (we.payloads, we.topic.statistics().history.errors) == ([b"1", b"2"], 1)
    await we.stop()
    we = await add(lab, data_dir=tmp_path)
    await trio.sleep(1)
    assert we.payloads == []


def released_log(tmp_path):
    (sample,) = (Path(__file__).parents[1] / "promises/version-1/data/history").glob("*.db")
    return Path(shutil.copy(sample, tmp_path))


def rows_of(path):
    with closing(sqlite3.connect(path)) as database:
        query = "SELECT m.*, author, ids, signature FROM messages m JOIN batches ON number = batch"
        return database.execute(query).fetchall()


@pytest.mark.parametrize("step", range(len(MIGRATIONS[2]) + 1))
def test_a_kill_at_any_step_of_the_migration_loses_nothing(tmp_path, monkeypatch, step):
    before = rows_of(path := released_log(tmp_path))
    (killed := tmp_path / "killed").mkdir()

    def die(database):
        # What is on the disk now is what a kill would leave.
        database.execute("PRAGMA cache_size = 0")
        for file in tmp_path.glob(f"{path.name}*"):
            shutil.copy(file, killed)
        raise sqlite3.OperationalError("killed")

    with monkeypatch.context() as patch, pytest.raises(DatabaseError, match="killed"):
        patch.setattr(log_module, "MIGRATIONS", {2: (*MIGRATIONS[2][:step], die)})
        open_log(path)
    with closing(open_log(killed / path.name)) as log:
        assert log.count == len(before) > 0
    assert rows_of(killed / path.name) == before


async def test_a_floor_that_the_release_had_stored_bars_nothing(tmp_path):
    with closing(sqlite3.connect(path := released_log(tmp_path))) as database, database:
        database.execute("UPDATE floor SET position = ?", [batch([1], age=-99).messages[0].stamp])
    with closing(open_log(path)) as log:
        assert len(log.add(batch([1]), trusted=True)[0]) == 1
