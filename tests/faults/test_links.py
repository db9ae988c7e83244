"""Peers that stall, flood, reset and restart."""

import dataclasses
import itertools
import logging
import os
import socket
from contextlib import ExitStack

import pytest
import trio

from rendezvous import (
    GossipConfig,
    HistoryConfig,
    JoinFailed,
    Lagged,
    LinkConfig,
    Message,
    NeighborDown,
    QueueConfig,
)
from rendezvous._base.ed25519 import KeyPair
from rendezvous.gossip import codec
from rendezvous.gossip.messages import ForwardJoin, IHave, PeerInfo, Shuffle
from rendezvous.swarm.frames import Frame
from rendezvous.testing import open_local_dht
from tests.support.faults import Proxy, count_tasks, reset_links
from tests.support.lab import LOOPBACK, start_chain, start_member, talk, until


def loopback(**settings):
    return dataclasses.replace(LOOPBACK, **settings)


@pytest.mark.scenarios
async def test_one_of_five_stops_reading_and_so_does_a_local_reader(nursery):
    limit, queues = 4 << 20, QueueConfig(inbox_events=1000)
    config = loopback(links=LinkConfig(max_backlog_bytes=limit, redial_for=0))
    author, *readers, stuck = await start_chain(nursery, 4, config)
    asleep = await start_member(
        nursery, loopback(peers=[author.contact], queues=queues), read=False
    )
    await until(lambda: asleep.topic.neighbors and stuck.id in author.topic.neighbors)
    events, backlog = asleep.topic.events(), 0
    stuck.swarm.dispatcher.pace = lambda peer: trio.Event().wait()
    for number in range(10_000):
        await author.topic.broadcast(number.to_bytes(2048))
        backlog = max(backlog, *(k._wire.backlog_bytes for k in author.parts.links._links.values()))
    for member in (*readers, asleep):
        await until(lambda m=member: m.topic.statistics().messages_received == 10_000)
    for member in readers:
        await until(lambda m=member: len(m.payloads) == 10_000)
        assert sorted(map(int.from_bytes, member.payloads)) == list(range(10_000))
    await until(lambda: all(stuck.id not in m.topic.neighbors for m in (author, *readers)))
    assert backlog < limit + (1 << 20)
    assert len(asleep.swarm.inbox.events.entries) == 1000
    assert isinstance(lagged := await anext(events), Lagged) and lagged.count >= 9000


async def behind_a_proxy(nursery, **settings):
    proxy = Proxy()
    await nursery.start(proxy.run)
    member = await start_member(nursery, loopback(advertise=[proxy.address], **settings))
    proxy.target = member.parts.links._transport.address
    return member, proxy


async def test_a_reset_at_any_point_of_the_handshake_is_one_failed_join(nursery):
    (target, proxy), caller = await behind_a_proxy(nursery), await start_member(nursery, LOOPBACK)
    for proxy.reset_after in range(1, 8000, 150):
        failures = len(caller.seen(JoinFailed))
        await caller.topic.join_peers([target.contact])
        await until(lambda n=failures: caller.topic.neighbors or len(caller.seen(JoinFailed)) > n)
        if caller.topic.neighbors:
            break
    assert len(caller.seen(JoinFailed)) > 5
    proxy.reset_after = float("inf")
    await talk(caller, target)


@pytest.mark.parametrize(
    "moment", [Frame.PIECE, Frame.GOSSIP, Frame.SYNC], ids=["write", "shuffle", "sync"]
)
async def test_a_reset_in_the_middle_loses_nothing(nursery, moment):
    config = loopback(
        history=HistoryConfig(retention=60, sync_interval=0.2),
        gossip=GossipConfig(shuffle_interval=0.2),
    )
    author, other, victim = members = await start_chain(nursery, 3, config)
    handlers = victim.swarm.dispatcher.handlers
    receive, resets = handlers[moment], []

    def reset_once(peer, body):
        if not resets and (moment is not Frame.GOSSIP or isinstance(codec.decode(body), Shuffle)):
            resets.append(reset_links(victim))
        receive(peer, body)

    handlers[moment] = reset_once
    for number in range(50):
        await author.topic.broadcast(number.to_bytes(1 << 16))
    await until(lambda: victim.seen(NeighborDown) and resets)
    for member in (other, victim):
        await until(lambda m=member: len(m.payloads) >= 50)
        assert sorted(map(int.from_bytes, member.payloads)) == list(range(50))
    await talk(*members)


@pytest.mark.scenarios
async def test_a_link_that_dies_one_way_is_redialled_with_backoff_and_little_logging(
    nursery, caplog
):
    caplog.set_level(logging.INFO, "rendezvous")
    links = LinkConfig(dead_after=0.6, handshake_timeout=0.2)
    target, proxy = await behind_a_proxy(nursery, links=dataclasses.replace(links, redial_for=0))
    caller = await start_member(nursery, loopback(links=links, advertise=["127.0.0.1:9"]))
    while not caller.topic.neighbors:
        await caller.topic.join_peers([target.contact])
        await trio.sleep(0.3)
    proxy.is_one_way, before = True, len(proxy.dialled_at)
    await until(lambda: len(proxy.dialled_at) >= before + 4)
    assert [down.reason for down in caller.seen(NeighborDown)] == ["it fell silent"]
    first, *_, last = (b - a for a, b in itertools.pairwise(proxy.dialled_at[before:]))
    assert last > first
    assert len(caplog.records) < 4
    proxy.is_one_way = False
    await talk(caller, target)


@pytest.mark.parametrize("same_port", [True, False])
async def test_a_killed_peer_comes_back_with_its_key(nursery, tmp_path, same_port):
    async with open_local_dht(3) as dht:
        stayer = await start_member(nursery, dht.config())
        first = await start_member(nursery, dht.config(data_dir=tmp_path))
        await talk(stayer, first)
        await first.kill()
        listen = str(first.node.addrs[0]) if same_port else "127.0.0.1:0"
        second = await start_member(nursery, dht.config(data_dir=tmp_path, listen=listen))
        assert second.id == first.id
        await talk(stayer, second)


@pytest.mark.parametrize("same_address", [True, False])
@pytest.mark.parametrize("size", [1, 7])
async def test_after_a_power_cut_of_1_s_messages_flow_within_3_s(lab, tmp_path, same_address, size):
    others, first = await lab.add_swarm(size), await lab.add(data_dir=tmp_path)
    await trio.sleep(70)
    await first.kill()
    await trio.sleep(1)
    first.host.move(first.host.interface.ip if same_address else lab.world.new_ip())
    second = await lab.add(data_dir=tmp_path, host=first.host)
    with trio.fail_after(3):
        await talk(second, others[0])


@pytest.fixture
def descriptor_limit():
    resource = pytest.importorskip("resource")
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    yield lambda limit: resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))
    resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


async def test_a_thousand_silent_connections_keep_nobody_out(nursery, descriptor_limit):
    descriptor_limit(2048)
    node = await start_member(nursery, LOOPBACK)
    with ExitStack() as stack:
        for _ in range(1000):
            await stack.enter_context(trio.socket.socket()).connect(node.node.addrs[0])
        await until(lambda: node.parts.links.refused == 1000 - LinkConfig().max_handshakes)
        assert count_tasks() < 2 * LinkConfig().max_handshakes
        await talk(node, await start_member(nursery, loopback(peers=[node.contact])))


async def test_with_no_descriptors_left_it_neither_ends_nor_spins(
    nursery, descriptor_limit, tmp_path
):
    history = HistoryConfig(retention=60)
    node = await start_member(nursery, loopback(data_dir=tmp_path, history=history))
    friend = await start_member(nursery, loopback(peers=[node.contact]))
    await until(lambda: node.topic.neighbors)

    class Steps(trio.abc.Instrument):
        count = 0

        def before_task_step(self, task):
            self.count += task.name.endswith("_accept_forever")

    with socket.create_connection(node.node.addrs[0]):  # It waits to be accepted.
        descriptor_limit(3)
        trio.lowlevel.add_instrument(steps := Steps())
        started_at = trio.current_time()
        await node.topic.join_peers([f"{KeyPair(bytes(32)).public.hex()}@127.0.0.1:9"])
        await talk(node, friend)
        await until(lambda: steps.count >= 8)
        assert steps.count < 10 + 30 * (trio.current_time() - started_at)
        descriptor_limit(1024)
    assert "too many open files" in node.seen(JoinFailed)[0].reason
    await talk(node, await start_member(nursery, loopback(peers=[node.contact])))


async def test_a_member_that_floods_keeps_nobody_from_joining_and_talking(nursery):
    small = {"gossip": GossipConfig(cache_bytes=1 << 20), "queues": QueueConfig(inbox_events=2000)}
    node = await start_member(nursery, loopback(**small), read=False)
    flooder = await start_member(nursery, loopback(peers=[node.contact]), read=False)
    await flooder.topic.wait_joined()

    async def flood():
        def send(peers, message):
            flooder.swarm.links.carrier.send(peers, Frame.GOSSIP, codec.encode(message))

        for _ in range(2000):
            for _ in range(64):
                await flooder.topic.broadcast(bytes(256))
            send([node.id], IHave(tuple((os.urandom(32), 0) for _ in range(100))))
            send([node.id], ForwardJoin(PeerInfo(KeyPair(os.urandom(32)).public, None), 0))

    nursery.start_soon(flood)
    await until(lambda: node.topic.statistics().messages_received > 20_000)
    newcomer = await start_member(nursery, loopback(peers=[node.contact]), read=False)
    messages = node.topic.events()
    await newcomer.topic.broadcast(b"heard")
    with trio.fail_after(30):
        async for event in messages:
            if isinstance(event, Message) and event.payload == b"heard":
                break
    overlay = node.swarm
    assert overlay.spreader.buffer.size_bytes <= 1 << 20
    assert len(overlay.inbox.messages.entries) <= 2000
    assert len(overlay.spreader.tree.state._missing) <= 1 << 14
