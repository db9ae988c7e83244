"""Where the host's thread and the node's thread meet: drops, polls, callbacks and closing."""

import dataclasses
import errno
import gc
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio

from rendezvous import ClosedError, StartupError, TrustConfig, sync
from rendezvous._bridge.sources import PagedSource
from rendezvous._bridge.thread import TrioThread
from tests.support.commands import wait_for
from tests.support.lab import LOOPBACK, SECRET

from .worlds import Asyncio, Plain, Trio


@pytest.fixture(params=[Trio, Asyncio, Plain], ids=["trio", "asyncio", "sync"])
def world(request):
    with request.param() as world:
        yield world


def stream_pair(world):
    one, other = world.pair()
    with ThreadPoolExecutor() as pool:
        accepted = pool.submit(world.next, world.iterate(other.streams))
        return world.call(one.open_stream, other.id), accepted.result()


def test_a_stream_that_is_dropped_breaks_and_never_passes_for_whole(world):
    ours, theirs = stream_pair(world)
    world.write(ours, b"half")
    assert world.read(theirs) == b"half"
    del ours
    world.get(gc.collect)
    with pytest.raises(world.broken):
        world.read(theirs, timeout=5)


def test_a_whole_answer_can_be_read_after_a_write_has_failed(world):
    ours, theirs = stream_pair(world)
    world.write(theirs, b"no, thanks")
    world.end(theirs, is_clean=True)
    with pytest.raises(world.broken):
        for _ in range(100):
            world.write(ours, bytes(1 << 20))
    assert (world.read(ours), world.read(ours)) == (b"no, thanks", b"")


def test_drain_waits_for_a_slow_reader_and_a_reader_outlives_its_writer():
    with Asyncio() as world:
        (reader, writer), theirs = stream_pair(world)
        world.get(lambda: writer.write(bytes(8 << 20)))
        with pytest.raises(TimeoutError):
            world.call(writer.drain, timeout=0.1)
        assert world.get(writer.transport.get_write_buffer_size) > 0
        world.call(theirs[0].readexactly, 8 << 20)
        world.call(writer.drain)
        writer = None
        world.get(gc.collect)
        world.write(theirs, b"still open")
        assert world.call(reader.readexactly, 10) == b"still open"


def test_a_timeout_of_zero_gives_whatever_needs_no_wait():
    with Plain() as world:
        ours, theirs = stream_pair(world)
        ours.write(b"here")
        ours.close()
        assert theirs.read(timeout=0) == b"here"
        one, _ = world.pair()
        for _ in range(20):
            one.wait_joined(timeout=0)
            assert one.flush(timeout=0)


def test_a_callback_that_would_wait_for_its_own_thread_gets_an_error():
    errors = []

    def admit(applicant):
        for wait in (topic.flush, topic.messages().__next__, topic.close):
            try:
                wait()
            except RuntimeError as error:
                errors.append(str(error))
        return topic.status is not None  # A property needs no wait.

    config = dataclasses.replace(LOOPBACK, trust=TrustConfig(admit=admit))
    topic = sync.open_topic("room", secret=SECRET, config=config)
    with sync.open_topic("room", secret=SECRET, config=LOOPBACK) as other:
        other.join_peers([f"{topic.id}@{topic.addrs[0]}"])
        other.wait_joined(timeout=5)
    topic.close()
    assert len(errors) >= 3 and all("node's own thread" in error for error in errors)


@pytest.mark.parametrize("closes_node", [False, True], ids=["topic", "node"])
def test_threads_that_close_at_once_end_every_wait(closes_node):
    with ThreadPoolExecutor(12) as pool, sync.open_node(LOOPBACK) as node:
        topic = node.open_topic("room", secret=SECRET)
        topic.broadcast(b"")
        readers = [pool.submit(list, each()) for each in (topic.messages, topic.requests)]
        waits = [pool.submit(each) for each in (topic.wait_joined, topic.flush)]
        closers = [topic.close, node.close if closes_node else topic.close] * 2
        barrier = threading.Barrier(len(closers))
        for closing in [pool.submit(lambda c=c: (barrier.wait(), c())) for c in closers]:
            closing.result(20)
        assert [reader.result(20) for reader in readers] == [[], []]
        assert [type(wait.exception(20)) for wait in waits] == [ClosedError] * 2
    assert (topic.neighbors, dict(topic.members), list(topic.messages())) == (set(), {}, [])
    assert topic.status and topic.statistics().messages_sent == 0
    assert [thread for thread in threading.enumerate() if thread.name == "rendezvous"] == []


def test_ctrl_c_within_a_broadcast_holds_up_no_later_one():
    def interrupt():
        raise KeyboardInterrupt

    with Plain() as world:
        one, other = world.pair()
        wake, one._wake = one._wake, interrupt
        with pytest.raises(KeyboardInterrupt):
            one.broadcast(b"interrupted")
        one._wake = wake
        one.broadcast(b"next")
        assert next(other.messages(timeout=5)).payload == b"next"


def test_a_thread_that_cannot_start_its_loop_raises(monkeypatch):
    def refuse(main):
        raise OSError(errno.EMFILE, "Too many open files")

    monkeypatch.setattr(trio, "run", refuse)
    with pytest.raises(StartupError, match="Too many open files"):
        sync.open_node(LOOPBACK)


def test_an_error_of_the_history_outlasts_the_wait_that_was_given_up():
    async def items():
        yield 1
        raise ClosedError("closed")

    thread = TrioThread()
    try:
        source = PagedSource(thread, items(), int)
        wait_for(source.take().future.done)
        assert source.take() == 1
        with pytest.raises(ClosedError):
            source.take()
    finally:
        thread.stop()
        thread.join()
