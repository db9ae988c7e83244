"""The iroh transport within one process, in a namespace that has only loopback."""

import asyncio
import dataclasses
import inspect
import sys

import pytest
import trio

import rendezvous
from rendezvous import Peer, startup
from rendezvous.cli.settings import load_settings
from rendezvous.peers import IrohRoute
from rendezvous.transport import iroh_bridge, links
from tests.support.lab import LOOPBACK, OTHER_SECRET, SECRET, start_member, until

WITH_IROH = dataclasses.replace(LOOPBACK, iroh=True)
INTEROP = dataclasses.replace(LOOPBACK, interop=True)


def isolated(test):
    return pytest.mark.namespaces(pytest.mark.isolated(test))


def by_iroh(member):
    return Peer(member.id, iroh=IrohRoute(member.topic.iroh_addrs))


def test_the_internals_that_the_bridge_relies_on_are_as_it_expects():
    pytest.importorskip("iroh")
    ffi = iroh_bridge.load()
    assert all(hasattr(ffi, name) for name in iroh_bridge.INTERNALS)
    calling = inspect.getsource(ffi._uniffi_rust_call_async)
    assert "_uniffi_get_event_loop()" in calling and "eventloop.create_future()" in calling
    assert "asyncio" not in calling
    for data in (b"", bytes(range(256)) * 999):
        assert ffi._UniffiFfiConverterBytes.lift(ffi._UniffiFfiConverterBytes.lower(data)) == data


async def test_without_the_extra_the_error_names_the_install_command(monkeypatch):
    iroh_bridge.load.cache_clear()
    monkeypatch.setitem(sys.modules, "iroh", None)
    with pytest.raises(rendezvous.StartupError, match=r"pip install '\.\[iroh\]'"):
        async with rendezvous.open_node(INTEROP):
            pass


@pytest.mark.parametrize("cure", ["pip install '.[iroh]'", "drop --no-iroh"])
async def test_a_peer_that_only_iroh_could_reach_yields_the_cure(nursery, monkeypatch, cure):
    monkeypatch.setattr(links, "is_installed", lambda _: "--no-iroh" in cure)
    member = await start_member(nursery, LOOPBACK)
    await member.topic.join_peers([Peer(b"p" * 32, iroh=IrohRoute(relay="http://127.0.0.1:9"))])
    await until(lambda: member.seen(rendezvous.JoinFailed))
    assert cure in member.seen(rendezvous.JoinFailed)[0].reason


def test_only_a_node_of_the_public_dht_has_iroh_unasked(monkeypatch):
    monkeypatch.setattr(startup, "is_installed", lambda _: True)
    assert startup.wants_iroh(load_settings(None).config)
    for flags in ({"no_iroh": True}, {"lan": True}, {"dht_routers": ["127.0.0.1:9"]}):
        assert not startup.wants_iroh(load_settings(None, **flags).config)


async def test_a_node_that_did_not_ask_for_iroh_starts_when_it_is_broken(monkeypatch, caplog):
    iroh_bridge.load.cache_clear()
    monkeypatch.setitem(sys.modules, "iroh", None)
    monkeypatch.setattr(startup, "wants_iroh", lambda _: True)
    async with rendezvous.open_node(LOOPBACK):
        assert "going on without iroh" in caplog.text


@isolated
async def test_tls_wins_where_it_works_and_iroh_carries_the_same_where_it_does_not(nursery):
    hub, near, far = [await start_member(nursery, WITH_IROH) for _ in range(3)]
    outsider = await start_member(nursery, WITH_IROH, secret=OTHER_SECRET)
    await far.topic.join_peers([by_iroh(hub)])
    await far.topic.wait_joined()
    await near.topic.join_peers([hub.swarm.local_peer()])
    await outsider.topic.join_peers([by_iroh(hub)])
    await until(lambda: len(hub.topic.neighbors) == 2 and outsider.seen(rendezvous.JoinFailed))
    ways = {n.peer: (n.transport, n.path) for n in hub.topic.statistics().neighbors}
    assert ways == {near.id: ("tls", "direct"), far.id: ("iroh", "direct")}
    await hub.topic.broadcast(payload := bytes(rendezvous.MAX_MESSAGE_BYTES))
    await until(lambda: far.payloads == near.payloads == [payload])
    assert (outsider.seen(rendezvous.JoinFailed)[0].refused, outsider.payloads) == (True, [])
    assert {address.host for address in hub.parts.iroh.bound} == {"127.0.0.1", "::1"}


@isolated
async def test_an_application_may_use_iroh_from_asyncio_at_the_same_time(nursery):
    member = await start_member(nursery, INTEROP)

    async def dial():
        import iroh

        options = iroh.EndpointOptions(preset=iroh.preset_minimal(), bind_addr="127.0.0.1:0")
        endpoint = await iroh.Endpoint.bind(options)
        id, addrs = iroh.EndpointId.from_bytes(member.id), list(map(str, member.topic.iroh_addrs))
        connection = await endpoint.connect(iroh.EndpointAddr(id, None, addrs), b"/iroh-gossip/1")
        await endpoint.close()
        return connection.remote_id().to_bytes()

    assert await trio.to_thread.run_sync(asyncio.run, dial()) == member.id


@isolated
async def test_interop_payloads_are_raw_bounded_and_have_no_author(nursery, caplog):
    one = await start_member(nursery, INTEROP)
    config = dataclasses.replace(INTEROP, peers=[f"{one.id}@{one.topic.iroh_addrs[0]}"])
    async with rendezvous.open_topic("room", secret=SECRET, config=config) as two:
        with pytest.raises(rendezvous.MessageTooLargeError, match="4,057"):
            await two.broadcast(bytes(4058))
        for payload in (bytes(4057), b"twice", b"twice"):
            await two.broadcast(payload)
        assert await two.flush()
    await until(lambda: one.seen(rendezvous.NeighborDown))
    assert one.payloads == [bytes(4057), b"twice"]
    assert {message.author for message in one.seen(rendezvous.Message)} == {b""}
    assert "not sent" in caplog.text
