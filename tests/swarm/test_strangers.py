"""Callers who know a node's key, but no secret, do not keep its members out."""

import trio

from rendezvous import LinkConfig, Peer
from rendezvous._base.ed25519 import KeyPair
from rendezvous.transport.handshake import Handshake
from tests.support.lab import talk, until

SMALL = LinkConfig(max_links=2, max_handshakes=4)


async def start_stranger(lab):
    """Gives a function that calls a member, under a new key each time."""
    node = await lab.add(dht_routers=[])
    environment, transport = node.host.environment, node.parts.links._transport

    async def call(member, *, shakes_hands=True):
        wire = await transport.connect(Peer.parse(member.contact).addrs[0])
        if shakes_hands:
            keys = KeyPair(environment.random.randbytes(32))
            handshake = Handshake(keys, environment.wall_clock, environment.random, 120)
            await wire.secure()
            wire.send((await handshake.dial(wire, member.id))[1])

    return call


async def test_strangers_take_no_place_of_a_member_in_either_direction(lab):
    we, call = await lab.add(dht_routers=[], links=SMALL), await start_stranger(lab)
    dialled = await lab.add(dht_routers=[])
    for _ in range(6):
        await call(we)
    await trio.sleep(0.3)
    assert len(we.parts.links) == SMALL.max_handshakes
    caller = await lab.add(dht_routers=[], peers=[we.contact])
    await we.topic.join_peers([dialled.contact])
    await until(lambda: we.topic.neighbors == {caller.id, dialled.id}, 2)


async def test_a_member_gets_in_and_stays_while_a_stranger_keeps_calling(lab, nursery):
    we, call = await lab.add(dht_routers=[], links=SMALL), await start_stranger(lab)

    async def press():
        for _ in range(400):
            nursery.start_soon(lambda: call(we, shakes_hands=False))
            await trio.sleep(0.005)

    nursery.start_soon(press)
    await trio.sleep(0.3)
    member = await lab.add(dht_routers=[], peers=[we.contact])
    await until(lambda: we.topic.neighbors, 1.5)
    assert we.parts.links.refused > SMALL.max_handshakes
    await trio.sleep(3)
    for _ in range(6):
        await call(we)
    await talk(we, member)
    assert we.topic.neighbors == {member.id}


async def test_links_that_waited_together_are_admitted_only_up_to_the_limit(lab):
    we = await lab.add(dht_routers=[], links=SMALL)
    callers = [await lab.add(dht_routers=[]) for _ in range(3)]
    for caller in callers:
        await caller.parts.links.connect(Peer.parse(we.contact))
    await until(lambda: len(we.parts.links) == 3, 1)
    for caller in callers:
        await caller.topic.join_peers([we.contact])
    await trio.sleep(2)
    assert len(we.topic.neighbors) == len(we.parts.links) == SMALL.max_links
