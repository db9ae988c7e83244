"""The hub's client under each event loop. The hub itself runs in a trio thread."""

import asyncio
import socket
from contextlib import asynccontextmanager, suppress
from random import Random

import pytest

from rendezvous._base.tasks import open_background
from rendezvous.hub import HubError, Wallet, connection, open_hub_client
from rendezvous.identity.entries import hash_fingerprint
from tests.bridges.worlds import Asyncio, Trio
from tests.support.hubs import start_hub


@pytest.fixture(params=[Trio, Asyncio], ids=["trio", "asyncio"])
def world(request):
    with request.param() as world:
        yield world


@pytest.fixture
def server():
    with Trio() as server:
        yield server


@asynccontextmanager
async def running_hub(**settings):
    async with open_background() as nursery:
        yield await start_hub(nursery, **settings)


def next_text(world, events, timeout=20):
    while (event := world.next(events, timeout))["event"] != "message":
        pass
    return event["text"]


def test_requests_refusals_and_pins(server, world):
    hub = server.open(running_hub(tls=True, wallets=["*"]))
    pin, wallet = hash_fingerprint(hub.member.parts.identity.certificate.der), Wallet("01" * 32)
    options = {"token": "both", "wallet": wallet, "node": hub.peer_id}
    client = world.open(open_hub_client(hub.url, pins=[pin], **options))
    id = world.call(client.send, "room", b"hello")
    assert [each["id"] for each in iter_all(world, client.history("room"))] == [id]
    chat = world.call(client.create_group, "room")
    assert world.call(client.members, "room", chat) == [wallet.address]
    with pytest.raises(HubError) as caught:
        world.call(client.open_events("other").__aenter__)
    assert caught.value.status in (403, 404)
    with pytest.raises(HubError, match="not the pinned one"):
        world.call(world.open(open_hub_client(hub.url, pins=[], **options)).status)


def iter_all(world, items):
    async def read():
        return [item async for item in items]

    return world.call(read)


def test_cancelled_reads_of_a_stream_lose_nothing_and_it_ends_with_the_hub(server, world):
    hub, random, got = server.open(running_hub()), Random(1), []
    poster = server.open(hub.client())
    events = world.open(world.open(hub.client()).open_events("room"))
    with pytest.raises(TimeoutError):
        next_text(world, events, 0.01)
    for number in range(50):
        server.call(poster.send, "room", b"%d" % number)
        with suppress(TimeoutError):
            got.append(next_text(world, events, random.choice((0, random.random() / 1000))))
    got += [next_text(world, events) for _ in range(50 - len(got))]
    assert got == list(map(str, range(50)))
    server.leave(hub)
    with suppress(HubError):
        iter_all(world, events)
    assert world.next(events) is None


def test_an_error_or_a_cancellation_leaves_the_blocks_as_itself_and_no_task(server, world):
    hub = server.open(running_hub())

    async def follow(error):
        async with hub.client() as client, client.open_events("room") as events:
            if error:
                raise error
            async for _ in events:
                pass

    with pytest.raises(KeyError):
        world.call(follow, KeyError())
    for seconds in (0, 0.002, 0.005, 0.2):
        with pytest.raises(TimeoutError):
            world.call(follow, None, timeout=seconds)
    if isinstance(world, Asyncio):
        assert len(world.get(asyncio.all_tasks)) == 1


def test_a_silent_or_absent_hub_is_an_error(world, monkeypatch):
    monkeypatch.setattr(connection, "_REQUEST_SECONDS", 0.05)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        client = world.open(open_hub_client(url, token="t", pins=[]))
        with pytest.raises(HubError, match="no answer"):
            world.call(client.status)
    with pytest.raises(HubError, match="cannot reach the hub"):
        world.call(client.status)
