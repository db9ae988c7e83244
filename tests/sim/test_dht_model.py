"""The model of Mainline, held against real libtorrent nodes."""

import socket
import statistics

import pytest
import trio

from rendezvous import Address
from rendezvous._base.bencode import bdecode
from rendezvous._base.ed25519 import KeyPair
from rendezvous.dht import MAX_SEQ, MutableItem, krpc
from rendezvous.discovery import open_dht
from rendezvous.sim._time import run_virtually
from rendezvous.sim._world import open_world
from tests.support.libtorrent_dht import start_session

KEYS = KeyPair(bytes(32))


async def conversation(ask):
    """What one node answers to a run of puts, and how many packets it takes before it bans."""
    story, packets = [], 0
    for salt, seq, cas, value in [
        (b"zero", MAX_SEQ, MAX_SEQ, b"first"),
        (b"zero", MAX_SEQ, MAX_SEQ, b"second"),
        (b"one", 1, 0, b"first"),
        (b"one", 1, 0, b"second"),
        (b"one", 0, 1, b"older"),
        (b"one", 2, 1, b"newer"),
    ]:
        item = MutableItem.sign(KEYS, salt, seq, value)
        token = (await ask(b"get", {b"target": item.target}))[b"r"][b"token"]
        put = await ask(b"put", {**item.fields(), b"salt": salt, b"cas": cas, b"token": token})
        held = (await ask(b"get", {b"target": item.target}))[b"r"][b"v"]
        story.append((put.get(b"e", [0])[0], held))
        packets += 3
    while packets < 100 and await ask(b"ping", {}):
        packets += 1
    return story, packets


def query(method, arguments):
    return krpc.query(b"abcd", method, {b"id": b"a" * 20, **arguments}, read_only=True)


async def with_libtorrent():
    _session, port = start_session(ban=True)
    with trio.socket.socket(type=socket.SOCK_DGRAM) as sock:
        await sock.bind(("127.0.0.1", 0))

        async def ask(method, arguments):
            await sock.sendto(query(method, arguments), ("127.0.0.1", port))
            with trio.move_on_after(2):
                return bdecode(await sock.recv(2048))
            return None

        return await conversation(ask)


async def with_the_model():
    async with open_world() as world, trio.open_nursery() as nursery:
        world.network.model = type(world.network.model)(max_round_trip=0.03)
        sock, (replied, replies) = (
            world.add_host().bind_datagrams(None),
            trio.open_memory_channel(1),
        )
        nursery.start_soon(sock.run, lambda data, source: replied.send_nowait(bdecode(data)))

        async def ask(method, arguments):
            sock.send(query(method, arguments), Address(world.network.names["router.sim"], 6881))
            with trio.move_on_after(2):
                return await replies.receive()
            return None

        result = await conversation(ask)
        nursery.cancel_scope.cancel()
    return result


def test_the_model_stores_refuses_and_bans_as_libtorrent_does():
    pytest.importorskip("libtorrent")
    real = trio.run(with_libtorrent)
    assert real == run_virtually(with_the_model, 0)
    assert real[0][1] == (0, b"first")
    assert real[1] == 49


async def test_lookups_take_several_hops_among_silent_nodes_at_internet_distances(lab):
    async with open_dht(lab.config(), lab.world.add_host().environment) as dht:
        await dht.wait_contact()
        started_at, search = trio.current_time(), dht.get(KEYS.public, b"salt")
        assert [item async for item in search] == []
        assert search.answers > 8
        assert trio.current_time() - started_at > 3 * 0.165
    nodes = [lab.world.dht._find(contact.address)[0] for contact in lab.world.dht.contacts[:2000]]
    assert statistics.mean(node.is_silent for node in nodes) == pytest.approx(0.4, abs=0.03)
    round_trips = [2 * (a.delay + b.delay) for a, b in zip(nodes, nodes[1000:], strict=False)]
    assert 0.03 <= min(round_trips) < 0.06 and 0.27 < max(round_trips) <= 0.3
