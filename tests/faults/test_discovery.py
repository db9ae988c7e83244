"""Dead founders, dead records, dead routers, bad replies and floods."""

import errno
import itertools
import os
import socket
from contextlib import AsyncExitStack

import pytest
import trio

from rendezvous import Address, Config, DhtConfig, State
from rendezvous._base.bencode import bdecode, bencode
from rendezvous.dht import UdpSocket, krpc
from rendezvous.discovery import open_dht
from rendezvous.environment import Environment
from rendezvous.testing import open_local_dht
from tests.support.commands import Process
from tests.support.lab import components, start_member, talk, until
from tests.support.namespaces import Namespaces


class Clock:
    def __init__(self):
        self.now = 1_800_000_020
        self.environment = Environment(wall_clock=lambda: self.now)


async def test_newcomers_join_five_minutes_after_the_founder_left(lab):
    founder = await lab.add()
    await trio.sleep(30)
    members = [await lab.add() for _ in range(2)]
    await until(lambda: components([founder, *members]) == [3], 10)
    await founder.stop()
    await trio.sleep(300)
    members += [await lab.add() for _ in range(3)]
    await until(lambda: components(members) == [5], 5)


async def fill_the_minute(start):
    for _ in range(5):
        dead = await start()
        await until(lambda d=dead: d.topic.statistics().records_published)
        await dead.kill()


async def test_two_meet_though_the_minute_is_full_of_hosts_that_have_lost_power(lab):
    await lab.sleep_until_second(0)
    await fill_the_minute(lab.add)
    assert (lab.world.epoch + trio.current_time()) % 60 < 40
    one, two = await lab.add(), await lab.add()
    await until(lambda: one.topic.neighbors == {two.id}, 10)


@pytest.mark.scenarios
@pytest.mark.parametrize("ending", ["stop", "kill"])
async def test_a_fresh_pair_meets_after_fifty_short_runs_on_real_sockets(nursery, ending):
    async with open_local_dht(3) as dht:
        arguments = nursery, dht.config(), Clock().environment
        for _ in range(50):
            run = await start_member(*arguments)
            await trio.sleep(0.3)
            await getattr(run, ending)()
        one, two = await start_member(*arguments), await start_member(*arguments)
        await until(lambda: one.topic.neighbors == {two.id}, 10)


@pytest.mark.scenarios
async def test_two_meet_though_the_minute_is_full_of_closed_ports(nursery):
    async with open_local_dht(3) as dht:
        arguments = nursery, dht.config(), Clock().environment
        await fill_the_minute(lambda: start_member(*arguments))
        await talk(await start_member(*arguments), await start_member(*arguments))


async def test_dead_routers_and_a_name_that_never_resolves_hold_nobody_up(nursery, tmp_path):
    async def resolve(host, family):
        return [host] if host == "127.0.0.1" else await trio.Event().wait()

    (environment := Environment()).network.resolve = resolve
    async with open_local_dht(3) as dht:
        async with open_dht(dht.config(dht=DhtConfig(serve_after=0))) as router:
            await router.refresh()
            routers = ["slow.test:1", "127.0.0.1:9", "127.0.0.1:10", str(router.address)]
            config = dht.config(dht_routers=routers, data_dir=tmp_path)
            stayer = await start_member(nursery, dht.config())
            await talk(stayer, first := await start_member(nursery, config, environment))
            await first.stop()
        await talk(stayer, await start_member(nursery, config, environment))


async def test_after_an_hour_asleep_it_recovers_unaided(lab):
    """Its monotonic clock stood still, so it finds the wall clock, peers and DHT all changed."""
    sleeper, *others = await lab.add_swarm(4)
    await trio.sleep(70)
    lab.world.dht.replace()
    lab.world.epoch = sleeper.host.epoch = lab.world.epoch + 3600
    for member in others:
        await member.kill()
    others = await lab.add_swarm(3)
    await until(lambda: components([sleeper, *others]) == [4], 30)
    await talk(sleeper, *others)


@pytest.mark.namespaces
def test_a_node_that_starts_offline_joins_when_the_network_comes():
    with Namespaces() as network:
        bridge = network.bridge()
        here, there = (network.host(bridge, f"10.77.0.{n}") for n in (1, 2))
        there.ip("address flush dev eth0")
        options = ("join", "room", "--dht", "10.77.0.1:6881")
        network.enter_context(Process("dht", "--listen", "10.77.0.1:6881", inside=here))
        online, offline = (
            network.enter_context(Process(*options, inside=h)) for h in (here, there)
        )
        offline.expect("status", state=State.DHT_UNREACHABLE)
        offline.type("written offline\n")
        there.ip("address add 10.77.0.2/24 dev eth0")
        online.expect("message", text="written offline")


def _with(**fields):
    return lambda t: bencode({b"t": t, b"y": b"r", b"r": {k.encode(): fields[k] for k in fields}})


BAD_REPLIES = [
    _with(),
    _with(id=7),
    _with(id=b"i" * 20, nodes=[], v=b"v", k=1, sig=2, seq=b"3"),
    _with(id=b"i" * 20, nodes=b"n" * 20 + Address("127.0.0.1", 0).pack()),
    lambda t: _with(id=os.urandom(20))(t),
    lambda t: _with(id=b"i" * 20)(t)[:-3],
    lambda t: bencode({b"t": t, b"y": b"e", b"e": 5}),
]


async def test_peers_meet_among_nodes_that_answer_with_nonsense(nursery):
    async def misbehave(sock, reply):
        while True:
            data, source = await sock.recvfrom(2048)
            await sock.sendto(reply(bdecode(data)[b"t"]), source)

    async with open_local_dht(3) as dht, AsyncExitStack() as stack, trio.open_nursery() as inner:
        routers = list(dht.routers[:1])
        for reply in BAD_REPLIES:
            sock = stack.enter_context(trio.socket.socket(type=socket.SOCK_DGRAM))
            await sock.bind(("127.0.0.1", 0))
            inner.start_soon(misbehave, sock, reply)
            routers.append(str(Address(*sock.getsockname())))
        members = [await start_member(nursery, dht.config(dht_routers=routers)) for _ in range(2)]
        await talk(*members)
        assert members[0].topic.statistics().dht.invalid >= 5
        inner.cancel_scope.cancel()


async def test_udp_errors_neither_end_the_loop_nor_spin_it(nursery, autojump_clock):
    class Failing(socket.socket):
        reads, is_broken = 0, True

        def recvfrom(self, size):
            self.reads += 1
            if self.is_broken:
                raise ConnectionResetError
            return super().recvfrom(size)

        def sendto(self, data, address):
            raise OSError(errno.ENETUNREACH, "unreachable")

    udp, received = UdpSocket(Address("127.0.0.1", 0)), []
    udp.send(b"waiting", udp.address)
    udp._socket = failing = Failing(fileno=udp._socket.detach())
    with failing, trio.move_on_after(60):
        async with trio.open_nursery() as inner:
            inner.start_soon(udp.run, lambda data, source: received.append(data))
            udp.send(b"lost", udp.address)
            await trio.sleep(1)
            assert 0 < failing.reads < 2000
            failing.is_broken = False
    assert received == [b"waiting"]


async def test_peers_meet_through_a_dht_node_that_is_being_flooded(nursery):
    settings = DhtConfig(serve_after=0, max_items=50)
    async with open_dht(Config(listen="127.0.0.1:0", dht_routers=[], dht=settings)) as server:
        token = server._common.server._tokens.issue("127.0.0.1", trio.current_time())

        async def flood():
            with trio.socket.socket(type=socket.SOCK_DGRAM) as sock:
                for method in itertools.islice(itertools.cycle((b"get", b"put")), 200_000):
                    fields = {key: os.urandom(20) for key in (b"id", b"target", b"v")}
                    query = krpc.query(b"ab", method, fields | {b"token": token}, read_only=False)
                    await sock.sendto(query, server.address)

        async with trio.open_nursery() as inner:
            for _ in range(8):
                inner.start_soon(flood)
            await until(lambda: server.statistics().queries_answered > 5000)
            config = Config(listen="127.0.0.1:0", dht_routers=[str(server.address)])
            await talk(await start_member(nursery, config), await start_member(nursery, config))
            inner.cancel_scope.cancel()
        assert server.statistics().stored_items <= 50
        assert server.statistics().queries_sent < 100
