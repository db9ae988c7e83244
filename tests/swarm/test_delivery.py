"""Messages on real sockets."""

import dataclasses
from random import Random

import pytest

import rendezvous
from rendezvous import MAX_MESSAGE_BYTES, GossipConfig
from rendezvous.testing import open_local_dht
from tests.support.lab import LOOPBACK, components, start_member, until


@pytest.mark.scenarios
@pytest.mark.timeout(600)
async def test_thirty_nodes_deliver_everything_once_before_and_after_a_third_die(nursery):
    random = Random(1)

    async def thousand_messages(members, label):
        authors = {b"%s %d" % (label, number): random.choice(members) for number in range(1000)}
        before = {member: len(member.payloads) for member in members}
        for payload, author in authors.items():
            await author.topic.broadcast(payload)
        for member in members:
            expected = sorted(payload for payload in authors if authors[payload] is not member)
            total = before[member] + len(expected)
            await until(lambda m=member, n=total: len(m.payloads) >= n, 60, 0.1)
            yield member, before[member], expected

    async with open_local_dht(12) as dht:
        members = [await start_member(nursery, dht.config()) for _ in range(30)]
        await until(lambda: components(members) == [30], 60)
        first = [entry async for entry in thousand_messages(members, b"before")]
        for victim in members[::3]:
            await victim.kill()
        survivors = [member for member in members if member not in members[::3]]
        second = [entry async for entry in thousand_messages(survivors, b"after")]
    for label, results in ((b"before", first), (b"after", second)):
        for member, _, expected in results:
            assert sorted(p for p in member.payloads if p.startswith(label)) == expected


async def line_of_three(nursery):
    """With the ends kept apart, so that the middle must relay."""
    config = dataclasses.replace(LOOPBACK, gossip=GossipConfig(shuffle_interval=1e6))
    a, b, c = [await start_member(nursery, config) for _ in range(3)]
    await b.topic.join_peers([a.contact, c.contact])
    await until(lambda: len(b.topic.neighbors) == 2 and a.topic.neighbors and c.topic.neighbors)
    assert a.topic.neighbors == {b.id}
    return a, b, c


async def test_no_bytes_and_the_limit_cross_two_hops_and_one_more_raises(nursery):
    a, _, c = await line_of_three(nursery)
    ids = [await a.topic.broadcast(payload) for payload in (b"", bytes(MAX_MESSAGE_BYTES))]
    with pytest.raises(rendezvous.MessageTooLargeError):
        await a.topic.broadcast(bytes(MAX_MESSAGE_BYTES + 1))
    ids.append(await a.topic.broadcast(b"after"))
    await until(lambda: len(c.payloads) == 3)
    assert c.payloads == [b"", bytes(MAX_MESSAGE_BYTES), b"after"]
    assert [(m.id, m.author) for m in c.seen(rendezvous.Message)] == [(id, a.id) for id in ids]
    assert a.payloads == []


async def test_a_message_for_neighbours_stops_at_them(nursery):
    a, b, c = await line_of_three(nursery)
    await a.topic.broadcast_neighbors(b"near")
    await a.topic.broadcast(b"far")
    await until(lambda: c.payloads)
    assert (b.payloads, c.payloads) == ([b"near", b"far"], [b"far"])


async def test_a_tight_loop_loses_nothing_and_shares_signatures(nursery):
    a, _, c = await line_of_three(nursery)
    for number in range(20_000):
        await a.topic.broadcast(number.to_bytes(256))
    await until(lambda: c.topic.statistics().messages_received == 20_000)
    await until(lambda: len(c.payloads) == 20_000)
    assert c.payloads == [number.to_bytes(256) for number in range(20_000)]
    assert c.topic.statistics().envelopes_received < 10_000


async def test_what_is_broadcast_just_before_leaving_arrives(nursery):
    reader = await start_member(nursery, LOOPBACK)
    writer = await start_member(nursery, dataclasses.replace(LOOPBACK, peers=[reader.contact]))
    await writer.topic.wait_joined()
    await writer.topic.broadcast(b"last words")
    await writer.stop()
    await until(lambda: reader.seen(rendezvous.NeighborDown))
    assert reader.payloads == [b"last words"]
    assert reader.seen(rendezvous.NeighborDown)[0].reason == "it left"
