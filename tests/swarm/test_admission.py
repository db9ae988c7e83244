import dataclasses

import pytest
import trio

import rendezvous
from rendezvous import JoinFailed, Peer
from rendezvous._base.clock import unix_minute
from rendezvous.gossip import codec
from rendezvous.gossip.messages import Join
from rendezvous.identity.policy import Claims
from rendezvous.node import node_parts
from rendezvous.records.keys import TopicKeys
from rendezvous.swarm import Credentials
from rendezvous.swarm.admission import Ticket
from rendezvous.swarm.frames import Frame
from tests.support.lab import LOOPBACK, OTHER_SECRET, SECRET, start_chain, start_member, until


async def test_another_secret_sees_nothing_even_with_a_members_address(nursery):
    a, b = await start_chain(nursery, 2)
    config = dataclasses.replace(LOOPBACK, peers=[a.contact])
    outsider = await start_member(nursery, config, secret=OTHER_SECRET)
    await outsider.topic.broadcast(b"let me in")
    await until(lambda: outsider.topic.status.state == "wrong_secret")
    await b.topic.broadcast(b"private")
    await until(lambda: a.payloads)
    assert (a.payloads, outsider.payloads, a.topic.neighbors) == ([b"private"], [], {b.id})
    assert outsider.seen(JoinFailed)[0].refused


@pytest.mark.parametrize("flaw", [None, "other link", "reflected", "old minute"])
async def test_a_proof_is_good_for_one_link_one_direction_and_a_few_minutes(nursery, flaw):
    member = await start_member(nursery, LOOPBACK)
    keys = TopicKeys("room", SECRET)
    async with rendezvous.open_node(LOOPBACK) as caller:
        link = await node_parts(caller).links.connect(Peer.parse(member.contact))
        frames = []
        link._on_frame = lambda link, frame: frames.append(frame)
        minute = unix_minute(node_parts(caller).environment.wall_clock()) - 10 * (
            flaw == "old minute"
        )
        proofs = Credentials(keys.name, keys.topic_hash, lambda m: [keys.minute_secret(m)]).prove(
            bytes(32) if flaw == "other link" else link.session.id,
            member.id if flaw == "reflected" else caller.id,
            minute,
        )
        ticket = Ticket(minute, proofs, 0, Claims())
        link.send(Frame.ADMIT.header(7) + ticket.encode())
        link.send(Frame.GOSSIP.header(7) + codec.encode(Join(None)))
        assert await link.confirm()
        if flaw:
            assert (frames, member.topic.neighbors) == ([Frame.REFUSE.header(7)], set())
        else:
            assert (frames[0][0], member.topic.neighbors) == (Frame.ACCEPT, {caller.id})
        assert not any(keys.topic_hash in frame or b"room" in frame for frame in frames)


async def test_topics_share_one_link_and_nothing_else():
    async with rendezvous.open_node(LOOPBACK) as a, rendezvous.open_node(LOOPBACK) as b:
        async with (
            a.open_topic("kept", secret=SECRET) as kept_a,
            b.open_topic("kept", secret=SECRET) as kept_b,
        ):
            await kept_a.join_peers([f"{b.id}@{b.addrs[0]}"])
            for round in (b"first", b"reopened"):
                async with (
                    a.open_topic("x", secret=SECRET) as xa,
                    b.open_topic("x", secret=SECRET) as xb,
                ):
                    await xb.join_peers([f"{a.id}@{a.addrs[0]}"])
                    await xa.broadcast(round)
                    with trio.fail_after(20):
                        assert (await anext(xb.messages())).payload == round
            await kept_a.broadcast(b"kept")
            with trio.fail_after(20):
                assert (await anext(kept_b.messages())).payload == b"kept"
            assert len(node_parts(a).links) == len(node_parts(b).links) == 1


async def test_a_member_that_breaks_the_protocol_is_dropped_and_the_rest_carry_on(nursery):
    a, b, c = await start_chain(nursery, 3)
    for link in c.swarm.links.outlets():
        link.send(Frame.GOSSIP.header(1) + b"\xff\xff")
    await until(
        lambda: any("broke the protocol" in e.reason for e in b.seen(rendezvous.NeighborDown))
    )
    await a.topic.broadcast(b"still here")
    await until(lambda: b.payloads == [b"still here"])
