"""What the host program does to a node that runs in a thread."""

import asyncio
import dataclasses
import inspect
import subprocess
import sys
import textwrap
import threading
import time
import typing
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio

import rendezvous
from rendezvous import aio, sync
from tests.support.lab import LOOPBACK, SECRET

from .worlds import Plain

PRELUDE = f"""
import asyncio, os, signal, sys, threading, rendezvous, rendezvous.aio, rendezvous.sync
config = rendezvous.Config(listen="127.0.0.1:0", dht_routers=[], peers=sys.argv[1:])
arguments = dict(name="room", secret={SECRET!r}, config=config)
"""


def run(program, *arguments):
    command = [sys.executable, "-c", PRELUDE + textwrap.dedent(program), *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


def public(item):
    return {name: getattr(item, name) for name in dir(item) if not name.startswith("_")}


def parameters(function):
    return list(inspect.signature(function).parameters.values())


def result_type(function):
    """Its name, with the differences that each world's habits make taken out."""
    text = str(typing.get_type_hints(function)["return"])
    for word in ("rendezvous.aio.", "rendezvous.sync.", "rendezvous.", "Async"):
        text = text.replace(word, "")
    return (
        text.replace("tuple[asyncio.streams.StreamReader, asyncio.streams.StreamWriter]", "Stream")
        .removeprefix("<class '")
        .removesuffix("'>")
    )


@pytest.mark.parametrize("name", ["Node", "Topic", "Request"])
@pytest.mark.parametrize(("module", "closer"), [(aio, "aclose"), (sync, "close")])
def test_no_api_falls_behind(module, closer, name):
    theirs, ours = public(getattr(rendezvous, name)), public(getattr(module, name))
    assert ours.keys() - {closer} == theirs.keys()
    for key, original in theirs.items():
        if isinstance(original, property):
            assert result_type(ours[key].fget) == result_type(original.fget), key
            continue
        waits = inspect.iscoroutinefunction(original)
        arguments = parameters(ours[key])
        if module is sync and (waits or "Iterator" in result_type(original)):
            assert arguments.pop().name == "timeout", key
        assert arguments == parameters(original), key
        assert inspect.iscoroutinefunction(ours[key]) == (waits and module is aio), key
        assert key == "open_topic" or result_type(ours[key]) == result_type(original), key
    for opener in ("open_node", "open_topic"):
        assert parameters(getattr(module, opener)) == parameters(getattr(rendezvous, opener))


def test_the_wrong_module_names_the_right_one():
    async def enter(module):
        async with module.open_topic("room", secret=SECRET, config=LOOPBACK):
            pass

    with pytest.raises(RuntimeError, match=r"rendezvous\.aio\.open_topic"):
        asyncio.run(enter(rendezvous))
    with (
        pytest.raises(TypeError, match=r"rendezvous\.sync\.open_node"),
        rendezvous.open_node(LOOPBACK),
    ):
        pass
    with pytest.raises(RuntimeError, match="under trio, use rendezvous"):
        trio.run(enter, aio)


def test_the_node_stays_linked_while_its_loop_is_blocked_and_outlives_that_loop():
    links = rendezvous.LinkConfig(dead_after=1.2)
    config = dataclasses.replace(LOOPBACK, links=links)

    async def first_cell(contact):
        peers = dataclasses.replace(config, peers=[contact])
        topic = await aio.open_topic("room", secret=SECRET, config=peers)
        await topic.wait_joined()
        time.sleep(2.5)  # noqa: ASYNC251
        return topic

    with sync.open_topic("room", secret=SECRET, config=config) as other:
        topic = asyncio.run(first_cell(f"{other.id}@{other.addrs[0]}"))
        asyncio.run(topic.broadcast(b"still here"))
        asyncio.run(topic.aclose())
    kinds = [type(event).__name__ for event in other.events()]
    assert "NeighborDown" not in kinds[: kinds.index("Message")]


def test_a_cancelled_block_still_flushes_and_leaves_no_thread():
    async def main(contact):
        config = dataclasses.replace(LOOPBACK, peers=[contact])
        for seconds in (0, 0.001):  # While it opens.
            with pytest.raises(TimeoutError):
                async with asyncio.timeout(seconds), aio.open_node(LOOPBACK):
                    await asyncio.sleep(1)
        with pytest.raises(asyncio.CancelledError):
            async with aio.open_topic("room", secret=SECRET, config=config) as topic:
                await topic.wait_joined()
                for _ in range(100):
                    await topic.broadcast(bytes(50_000))
                asyncio.current_task().cancel()
        return sum(thread.name == "rendezvous" for thread in threading.enumerate())

    with sync.open_topic("room", secret=SECRET, config=LOOPBACK) as other:
        assert asyncio.run(main(f"{other.id}@{other.addrs[0]}")) == 1
        assert other.statistics().messages_received == 100


def test_threads_share_a_topic_and_an_iterator():
    with Plain() as world, ThreadPoolExecutor(8) as pool:
        one, other = world.pair()
        messages = other.messages(timeout=20)
        readers = [pool.submit(lambda: [next(messages) for _ in range(1000)]) for _ in range(4)]
        writers = [pool.submit(lambda: [one.broadcast(b"") for _ in range(1000)]) for _ in range(4)]
        got = [reader.result() for reader in readers]
        assert {m.id for each in got for m in each} == {id for w in writers for id in w.result()}
        assert all(each == sorted(each, key=lambda m: m.stamp) for each in got)
        assert len({m.stamp for each in got for m in each}) == 4000


def test_a_file_stream_reads_lines_and_sizes_and_a_timeout_loses_nothing():
    with Plain() as world, ThreadPoolExecutor() as pool:
        one, other = world.pair()
        accepted = pool.submit(next, other.streams(timeout=20))
        with one.open_stream(other.id) as ours:
            theirs = accepted.result()
            ours.write(b"one\ntw")
            assert (theirs.readline(), theirs.peer) == (b"one\n", one.id)
            with pytest.raises(TimeoutError):
                theirs.readline(timeout=0.01)
            ours.write(b"o\nthree\nfour")
        assert (theirs.read(2), theirs.readline(1), list(theirs)) == (
            b"tw",
            b"o",
            [b"\n", b"three\n", b"four"],
        )
        theirs.close()
        with pytest.raises(ValueError, match="closed"):
            theirs.read()


def test_a_topic_that_is_never_closed_is_flushed_at_exit_or_warns():
    program = """
        topic = rendezvous.sync.open_topic(**arguments)
        if config.peers:
            topic.wait_joined()
        for _ in range(100):
            topic.broadcast(bytes(50_000))
    """
    with sync.open_topic("room", secret=SECRET, config=LOOPBACK) as other:
        done = run(program, f"{other.id}@{other.addrs[0]}")
        assert (done.returncode, done.stderr, other.statistics().messages_received) == (0, "", 100)
    assert "100 message(s) were never sent" in run(program).stderr


@pytest.mark.skipif(sys.platform == "win32", reason="it sends signals and forks")
def test_ctrl_c_interrupts_any_wait_and_a_forked_child_is_refused():
    done = run(
        """
        # A shell's background job starts with this signal ignored.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        handlers = lambda: [signal.getsignal(each) for each in signal.valid_signals()]
        before = handlers()
        queues = rendezvous.QueueConfig(outbox_messages=1)
        arguments["config"] = rendezvous.Config(listen="127.0.0.1:0", dht_routers=[], queues=queues)
        with rendezvous.sync.open_topic(**arguments) as topic:
            assert handlers() == before and signal.set_wakeup_fd(-1) == -1
            topic.broadcast(b"")
            messages = topic.messages()
            waits = [topic.wait_joined, topic.flush, messages.__next__, topic.requests().__next__]
            waits += [lambda: topic.broadcast(b""), lambda: topic.request(bytes(32), b"")]
            for wait in waits:
                threading.Timer(0.05, os.kill, [os.getpid(), signal.SIGINT]).start()
                try:
                    wait()
                except KeyboardInterrupt:
                    print("interrupted", flush=True)
            if not os.fork():
                for call in (*waits, topic.statistics):
                    try:
                        call()
                    except rendezvous.ClosedError as error:
                        print(error, flush=True)
                sys.exit()
            assert os.wait()[1] == 0 and topic.statistics().messages_queued == 1
        """
    )
    counts = done.stdout.count("interrupted"), done.stdout.count("before a fork")
    assert (done.returncode, counts) == (0, (6, 7)), done.stderr
