"""What trio, asyncio, uvloop and plain Python must all do alike."""

import dataclasses
import hashlib
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from random import Random

import pytest

import rendezvous
from rendezvous import HistoryConfig, Message, QueueConfig, State
from rendezvous.testing import open_local_dht
from tests.support.commands import wait_for
from tests.support.lab import LOOPBACK, OTHER_SECRET, SECRET

from .worlds import Asyncio, Plain, Trio


def with_uvloop():
    return Asyncio(pytest.importorskip("uvloop").new_event_loop)


@pytest.fixture(
    params=[Trio, Asyncio, with_uvloop, Plain], ids=["trio", "asyncio", "uvloop", "sync"]
)
def world(request):
    with request.param() as world:
        yield world
    assert [thread for thread in threading.enumerate() if thread.name == "rendezvous"] == []


@pytest.fixture
def beside():
    with ThreadPoolExecutor() as pool:
        yield pool.submit


def config(**settings):
    return dataclasses.replace(LOOPBACK, **settings)


def read(world, items, count):
    return [world.next(items).payload for _ in range(count)]


def test_topics_of_one_node_meet_another_node_on_a_local_dht(world):
    dht = world.open(open_local_dht(2))
    node = world.open(world.api.open_node(dht.config(name="both", metadata={"a": "b"})))
    room, hall = (world.open(node.open_topic(name, secret=SECRET)) for name in ("room", "hall"))
    other = world.topic(config=dht.config())
    world.call(room.wait_joined)
    assert world.get(lambda: (room.status.state, room.neighbors, hall.neighbors)) == (
        *(State.JOINED, {other.id}, frozenset()),
    )
    assert world.get(lambda: (node.id, node.addrs)) == world.get(lambda: (room.id, room.addrs))
    ids = [world.call(send, b"hi") for send in (room.broadcast, room.broadcast_neighbors)]
    assert world.call(room.flush)
    messages = world.iterate(other.messages)
    got = {(m.id, m.author, m.name) for m in (world.next(messages), world.next(messages))}
    assert got == {(id, node.id, "both") for id in ids}
    world.call(room.set_metadata, {"a": "c"})
    events = world.iterate(other.events)
    while not isinstance(world.next(events), rendezvous.MemberChanged):
        pass
    assert world.get(lambda: other.members[node.id].metadata) == {"a": "c"}
    assert world.get(other.statistics).messages_received == 2
    world.get(lambda: other.change_secret(OTHER_SECRET))
    wait_for(lambda: not world.get(lambda: room.neighbors))


def test_a_full_queue_makes_broadcast_wait_and_a_timeout_queues_nothing(world):
    one = world.topic(config=config(queues=QueueConfig(outbox_messages=3)))
    for number in range(3):
        world.call(one.broadcast, b"%d" % number)
    with pytest.raises(TimeoutError):
        world.call(one.broadcast, b"never", timeout=0.05)
    other = world.topic(beside=one)
    world.call(one.broadcast, b"3")
    assert read(world, world.iterate(other.messages), 4) == [b"0", b"1", b"2", b"3"]


def test_leaving_flushes_and_ends_the_readers_and_a_new_reader_goes_on_from_the_last(world):
    one, other = world.pair()
    for number in range(300):
        world.call(one.broadcast, b"%d" % number)
    world.leave(one)
    with pytest.raises(rendezvous.ClosedError):
        world.call(one.broadcast, b"late")
    first = read(world, world.iterate(other.messages), 100)
    rest = read(world, messages := world.iterate(other.messages), 200)
    assert first + rest == [b"%d" % number for number in range(300)]
    world.leave(other)
    assert world.next(messages) is None


def test_a_reader_that_falls_behind_is_told_and_can_go_on(world):
    one, other = world.pair(config(queues=QueueConfig(inbox_events=8)))
    for number in range(20):
        world.call(one.broadcast, b"%d" % number)
    assert world.call(one.flush)
    with pytest.raises(rendezvous.LaggedError) as caught:
        world.next(messages := world.iterate(other.messages))
    assert (caught.value.count, world.next(messages).payload) == (12, b"12")


def test_what_was_not_read_comes_after_the_next_start_and_all_is_in_the_history(world, tmp_path):
    kept = config(history=HistoryConfig(retention=3600), data_dir=tmp_path)
    one = world.topic()
    other = world.topic(beside=one, config=kept)
    for number in range(300):
        world.call(one.broadcast, b"%d" % number)
    assert world.call(one.flush)
    first = read(world, world.iterate(other.messages), 10)
    world.leave(other)
    other, everything = world.topic(config=kept), [b"%d" % number for number in range(300)]
    assert first + read(world, world.iterate(other.messages), 290) == everything
    assert read(world, history := world.iterate(other.history), 300) == everything
    assert world.next(history) is None


def test_errors_arrive_as_themselves_with_the_place_that_raised_them(world):
    one = world.topic()
    with pytest.raises(rendezvous.StartupError, match="cannot listen"):
        world.topic(config=config(listen=str(world.get(lambda: one.addrs[0]))))
    with pytest.raises(rendezvous.MessageTooLargeError):
        world.call(one.broadcast, bytes(one.max_message_bytes + 1))
    with pytest.raises(TypeError, match="encode it"):
        world.call(one.broadcast, "text")
    with pytest.raises(rendezvous.ConfigError, match="history is off"):
        world.iterate(one.history)
    with pytest.raises(rendezvous.ConfigError, match="is not a peer") as caught:
        world.call(one.join_peers, ["nobody"])
    places = [frame.name for frame in traceback.extract_tb(caught.tb)]
    assert places[0].startswith("test_errors") and places[-1] == "parse"


def test_messages_and_requests_for_one_member(world, beside):
    one, other = world.pair()
    id = world.call(one.send, other.id, b"for you")
    message = world.next(world.iterate(other.messages))
    assert message == Message(b"for you", one.id, id, message.stamp, direct=True)
    requests = world.iterate(other.requests)
    with pytest.raises(TimeoutError):
        world.next(requests, timeout=0.01)
    answer = beside(world.call, one.request, other.id, b"job")
    request = world.next(requests)
    world.call(request.reply, request.payload + b" done")
    assert (answer.result(), request.author) == (b"job done", one.id)
    taken = beside(world.next, requests)
    with pytest.raises(TimeoutError):
        world.call(one.request, other.id, b"slow", timeout=0.5)
    world.call(taken.result().wait_cancelled)
    answer = beside(world.call, one.request, other.id, b"unanswered")
    held = world.next(requests)
    world.leave(other)
    with pytest.raises(rendezvous.UnreachableError) as caught:
        answer.result()
    assert (caught.value.reason, held.payload, world.next(requests)) == (
        "gone",
        b"unanswered",
        None,
    )


@pytest.mark.parametrize("is_clean", [True, False], ids=["closed", "broken off"])
def test_a_stream_carries_much_each_way_and_ends_cleanly_only_if_it_was_closed(
    world, beside, is_clean
):
    def read_all(stream):
        return b"".join(iter(lambda: world.read(stream), b""))

    (one, other), data = world.pair(), Random(1).randbytes(6 << 20)
    accepted = beside(world.next, world.iterate(other.streams))
    ours, theirs = world.call(one.open_stream, other.id), accepted.result()
    with pytest.raises(TimeoutError):
        world.read(theirs, timeout=0.01)
    received = beside(read_all, theirs)
    world.write(ours, data, end=True)
    world.write(theirs, hashlib.sha256(received.result()).digest())
    assert world.read(ours) == hashlib.sha256(data).digest()
    world.end(theirs, is_clean=is_clean)
    if is_clean:
        assert read_all(ours) == b""
        world.end(ours, is_clean=True)
    else:
        with pytest.raises(world.broken):
            read_all(ours)


@pytest.mark.timeout(900)
@pytest.mark.parametrize("count", [100, pytest.param(10_000, marks=pytest.mark.scenarios)])
def test_reads_and_broadcasts_cancelled_at_random_lose_and_repeat_nothing(world, beside, count):
    """Each side goes on until it has been cancelled that often."""
    one, other = world.pair(config(queues=QueueConfig(outbox_messages=1, inbox_events=1 << 20)))
    sent, got, cancelled = [], [], {"write": 0, "read": 0}
    messages, has_stopped = world.iterate(other.messages), threading.Event()

    def attempt(side, random, call, *arguments):
        with suppress(TimeoutError):
            return call(*arguments, timeout=random.choice((0, random.expovariate(1 / 0.0003))))
        cancelled[side] += 1
        return None

    def write(random):
        while min(cancelled.values()) < count:
            payload = random.randbytes(8)
            if (id := attempt("write", random, world.call, one.broadcast, payload)) is not None:
                sent.append((id, payload))

    def read_on(random):
        while not has_stopped.is_set():
            if (message := attempt("read", random, world.next, messages)) is not None:
                got.append((message.id, message.payload))

    reader = beside(read_on, Random(0))
    try:
        for writer in [beside(write, Random(seed)) for seed in range(1, 5)]:
            writer.result()
        assert world.call(one.flush)
        wait_for(lambda: len(got) >= len(sent) > 0)
    finally:
        has_stopped.set()
    reader.result()
    assert (sorted(got), world.get(other.statistics).messages_received) == (sorted(sent), len(sent))
