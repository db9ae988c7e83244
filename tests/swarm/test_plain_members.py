"""Members that speak version 1, played by today's code, so that a ring is quick to test.

`tests/promises/test_release.py` runs the release itself.
"""

import pytest
import trio

from rendezvous import GossipConfig, Missed
from tests.support.lab import until

STILL = GossipConfig(shuffle_interval=1e6)


def speak_version_1(member):
    handshake = member.parts.links._handshake
    hello, dial, accept = handshake._hello, handshake.dial, handshake.accept

    async def old_dial(wire, peer):
        session, proof = await dial(wire, peer)
        return session._replace(version=1), proof

    async def old_accept(wire):
        return (await accept(wire))._replace(version=1)

    handshake._hello = lambda extra: hello({**extra, "v": 1})
    handshake.dial, handshake.accept = old_dial, old_accept


async def add(lab, *, is_old=False, round_trip=0.02):
    host = lab.world.add_host(round_trip=round_trip)
    member = await lab.add(host=host, dht_routers=[], advertise=["10.9.9.9:1"], gossip=STILL)
    if is_old:
        speak_version_1(member)
    return member


async def link(one, other):
    await one.topic.join_peers([other.contact])
    await until(lambda: other.id in one.topic.neighbors)
    await trio.sleep(3)


@pytest.mark.parametrize("round_trip", [0.002, 0.4], ids=["numbered first", "plain first"])
async def test_a_message_that_comes_both_plain_and_numbered_is_delivered_once(lab, round_trip):
    ring = [
        await add(lab),
        await add(lab, is_old=True),
        await add(lab),
        await add(lab, round_trip=round_trip),
    ]
    for one, other in zip(ring, [*ring[1:], ring[0]], strict=True):
        await link(one, other)
    said = {member: [b"%d %d" % (n, k) for k in range(10)] for n, member in enumerate(ring)}
    for turn in range(10):
        for member in ring:
            await member.topic.broadcast(said[member][turn])
        await trio.sleep(0.3)
    await trio.sleep(10)
    for member in ring:
        assert await member.topic.flush()
        wanted = [line for author in ring if author is not member for line in said[author]]
        assert (sorted(member.payloads), member.seen(Missed)) == (wanted, [])


async def test_one_that_links_late_is_offered_what_was_said_since_it_opened(lab):
    author, relay, old = await add(lab), await add(lab), await add(lab, is_old=True)
    await link(author, relay)
    await author.topic.broadcast(b"meanwhile")
    await trio.sleep(5)
    await link(old, relay)
    assert old.payloads == [b"meanwhile"]


async def test_what_went_into_a_dead_link_to_one_arrives_and_only_then_is_confirmed(lab):
    author, old = await add(lab), await add(lab, is_old=True)
    await link(old, author)
    await link(author, old)
    lab.world.partition([author.host], [old.host])
    await author.topic.broadcast(b"patient")
    assert not await author.topic.flush()
    lab.world.heal()
    await link(old, author)
    assert await author.topic.flush()
    assert old.payloads == [b"patient"]
