"""What a block raises comes out of every public `async with` unchanged."""

from contextlib import asynccontextmanager

import pytest
import trio

import rendezvous
from rendezvous import actors, sim
from rendezvous._base.tasks import open_background
from rendezvous.testing import open_local_dht
from rendezvous.topic import topic_parts
from tests.support.hubs import start_hub
from tests.support.lab import LOOPBACK, SECRET


class BadJobs(ExceptionGroup):
    pass


def errors():
    return [
        ValueError("plain"),
        SystemExit(3),
        GeneratorExit(),
        StopAsyncIteration(),
        BadJobs("one", [ValueError()]),
        BadJobs("two", [ValueError(), ExceptionGroup("inner", [KeyError()])]),
    ]


async def check(open_block):
    for is_cancelled in (False, True):
        for error in errors():
            error.__cause__, context, caught = (cause := OSError()), KeyError("job"), None
            with trio.CancelScope() as scope:
                try:
                    async with open_block():
                        if is_cancelled:
                            scope.cancel()
                        try:
                            raise context
                        except KeyError:
                            raise error  # noqa: B904
                except BaseException as raised:
                    caught = raised
            assert caught is error
            assert (error.__context__, error.__cause__) == (context, cause)


@asynccontextmanager
async def open_channels():
    async with rendezvous.open_topic("room", secret=SECRET, config=LOOPBACK) as topic:
        parts = topic_parts(topic)
        async with actors.open_channels(parts.swarm, parts.records):
            yield


BLOCKS = {
    "open_topic": lambda: rendezvous.open_topic("room", secret=SECRET, config=LOOPBACK),
    "open_node": lambda: rendezvous.open_node(LOOPBACK),
    "open_record_store": lambda: rendezvous.open_record_store("r", secret=SECRET, config=LOOPBACK),
    "open_local_dht": lambda: open_local_dht(2),
    "open_channels": open_channels,
}


@pytest.mark.parametrize("name", BLOCKS)
async def test_an_error_leaves_the_block_unchanged(name):
    await check(BLOCKS[name])


async def test_an_error_leaves_the_blocks_of_a_hub_client_unchanged(nursery):
    hub = await start_hub(nursery)
    await check(hub.client)
    async with hub.client() as client:
        await check(lambda: client.open_events("room"))


def test_an_error_leaves_the_blocks_of_a_simulation_unchanged():
    error = BadJobs("one", [ValueError()])

    async def main(internet):
        await check(internet.open_node)
        async with internet.open_node() as node:
            await check(lambda: node.open_topic("room", secret=SECRET))
        raise error

    with pytest.raises(BadJobs) as caught:
        sim.simulate(main)
    assert caught.value is error


async def fail(error):
    raise error


async def test_a_failed_task_ends_the_block_and_comes_out_as_itself():
    with pytest.raises(KeyError):
        async with open_background() as background, trio.open_nursery() as own:
            own.start_soon(trio.sleep_forever)
            background.start_soon(fail, KeyError())


async def test_neither_error_is_lost_when_a_task_and_the_block_both_fail():
    ours, theirs = KeyError(), BadJobs("one", [ValueError()])
    with pytest.raises(ExceptionGroup) as caught:
        async with open_background() as background:
            background.start_soon(fail, ours)
            try:
                await trio.sleep_forever()
            finally:
                raise theirs
    assert caught.value.exceptions == (theirs, ours)
