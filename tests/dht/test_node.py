"""The client, against the model DHT and against nodes that misbehave."""

import dataclasses
import json

import pytest
import trio

from rendezvous._base.bencode import bdecode, bencode
from rendezvous._base.ed25519 import KeyPair
from rendezvous.dht import DhtConfig, MutableItem, krpc, node_id
from rendezvous.discovery import open_dht
from rendezvous.peers import Address
from rendezvous.sim._mainline import ROUTER
from rendezvous.testing import open_local_dht
from tests.support.lab import until

KEYS = KeyPair(bytes(32))
ITEM = MutableItem.sign(KEYS, b"salt", 1, b"value")


def client(lab, host=None, **settings):
    return open_dht(lab.config(**settings), (host or lab.world.add_host()).environment)


async def values(dht):
    return [item.value async for item in dht.get(KEYS.public, b"salt")]


class Scripted:
    """A DHT node whose replies a test writes. By default it has a subnet to itself."""

    def __init__(self, lab, reply, id, ip=None):
        self.host = lab.world.add_host()
        self.host.move(ip or f"12.{self.host.interface.ip.split('.', 2)[2]}.1")
        self.contact = krpc.Contact(id, self.host.public_address)
        self.queries = []
        self.socket = self.host.bind_datagrams(None)
        self._reply = reply
        lab.nursery.start_soon(self.socket.run, self._receive)

    def _receive(self, data, source):
        self.queries.append(query := bdecode(data))
        if (fields := self._reply(query)) is not None:
            message = {b"t": query[b"t"], b"y": b"r", b"r": {b"id": self.contact.id, **fields}}
            self.socket.send(bencode(message), source)


def scripted_network(lab, *replies):
    """The nodes, and the address of a router that names them."""
    nodes = [Scripted(lab, reply, bytes([n + 1]) * 20) for n, reply in enumerate(replies)]
    named = {b"nodes": krpc.pack_contacts(node.contact for node in nodes)}
    return nodes, [str(Scripted(lab, lambda query: named, b"\xff" * 20).contact.address)]


async def test_what_one_node_puts_another_gets(lab):
    async with client(lab) as writer, client(lab) as reader:
        assert await writer.put(ITEM) == 8
        assert await values(reader) == [b"value"]
        assert reader.statistics().queries_sent > 10


async def test_each_distinct_value_comes_once_and_before_the_silent_node_times_out(lab):
    other = MutableItem.sign(KEYS, b"salt", 1, b"other")
    holds = [lambda query, item=item: item.fields() for item in (ITEM, ITEM, other)]
    _, routers = scripted_network(lab, *holds, lambda query: None)
    async with client(lab, dht_routers=routers, dht=DhtConfig(query_timeout=8)) as dht:
        arrivals = {i.value: trio.current_time() async for i in dht.get(KEYS.public, b"salt")}
        assert sorted(arrivals) == [b"other", b"value"]
        assert max(arrivals.values()) < 1
        assert trio.current_time() < 4


@pytest.mark.parametrize(
    "fields",
    [
        MutableItem.sign(KeyPair(b"x" * 32), b"salt", 1, b"another key's").fields(),
        MutableItem.sign(KEYS, b"pepper", 1, b"another salt's").fields(),
        dataclasses.replace(ITEM, value=b"forged").fields(),
        {b"v": b"no key"},
        {**ITEM.fields(), b"seq": b"one"},
        {b"nodes": bytes(27)},
        {b"nodes": 7},
        {b"id": b"short"},
        {b"id": b"another id than told"},
    ],
)
async def test_a_bad_reply_is_counted_and_the_item_is_still_found(lab, fields):
    _, routers = scripted_network(lab, lambda query: fields, lambda query: ITEM.fields())
    async with client(lab, dht_routers=routers) as dht:
        assert await values(dht) == [b"value"]
        assert dht.statistics().invalid == 1


async def test_a_public_node_cannot_point_into_a_private_network(lab):
    lures = [("10.0.0.1", 80), ("127.0.0.1", 80), ("224.0.0.1", 80), ("44.0.0.1", 0)]
    named = krpc.pack_contacts(krpc.Contact(ITEM.target, Address(*lure)) for lure in lures)
    _, routers = scripted_network(lab, lambda query: {b"nodes": named})
    async with client(lab, dht_routers=routers) as dht:
        await values(dht)
        statistics = dht.statistics()
        assert (statistics.invalid, statistics.queries_sent) == (4, 3)


async def test_it_learns_its_address_and_takes_a_valid_id(lab):
    host = lab.world.add_host(nat="home")
    async with client(lab, host) as dht:
        await values(dht)
        assert dht.external_host == host.public_address.host != host.interface.ip
        assert node_id.is_valid(dht.id, dht.external_host)


async def test_it_is_read_only_until_it_has_run_a_while(lab):
    (node,), routers = scripted_network(lab, lambda query: {})
    host = lab.world.add_host()
    ping = krpc.query(b"abcd", b"ping", {b"id": node.contact.id}, read_only=True)
    async with client(lab, host, dht_routers=routers, dht=DhtConfig(serve_after=100)) as dht:
        for read_only in (1, None):
            await values(dht)
            assert node.queries[-1].get(b"ro") == read_only
            node._reply, reply = (lambda query: None), node._reply
            node.socket.send(ping, host.public_address)
            await trio.sleep(1)
            assert dht.statistics().queries_answered == (0 if read_only else 1)
            node._reply = reply
            await trio.sleep(200)


async def test_dead_and_slow_routers_delay_nothing(lab):
    host = lab.world.add_host()
    resolve = host.resolve

    async def slow_resolve(name, family):
        await trio.sleep(10 * (name == "slow.example"))
        return await resolve(name, family)

    host.resolve = slow_resolve
    routers = ["slow.example:1", "nowhere.example:1", "44.0.0.1:1", ROUTER]
    async with client(lab, host, dht_routers=routers) as dht:
        await dht.wait_contact()
        assert trio.current_time() < 0.5


async def test_saved_contacts_replace_dead_routers_but_only_on_their_own_network(lab, tmp_path):
    async with client(lab, data_dir=tmp_path) as dht:
        await dht.put(ITEM)
    assert json.loads((tmp_path / "dht-contacts.json").read_text())["version"] == 1
    lab.world.network.names.clear()
    async with client(lab, data_dir=tmp_path) as dht:
        assert await values(dht) == [b"value"]
    async with client(lab, data_dir=tmp_path, dht_routers=["private.example:1"]) as dht:
        assert await values(dht) == []
        assert dht.statistics().queries_sent == 0


@pytest.mark.parametrize("damage", [b"", b"[]", b'{"version":1,"routers":3}', b"[" * 9999])
async def test_a_damaged_contacts_file_is_passed_over(lab, tmp_path, damage):
    (tmp_path / "dht-contacts.json").write_bytes(damage)
    async with client(lab, data_dir=tmp_path) as dht:
        assert await dht.put(ITEM) == 8


async def test_it_bootstraps_again_when_every_node_it_knew_has_gone(lab):
    async with client(lab) as dht:
        await values(dht)
        lab.world.dht.replace()
        with trio.fail_after(60):
            while not await dht.put(ITEM):
                pass
        assert await values(dht) == [b"value"]


async def test_a_server_refreshes_its_buckets(lab):
    async with client(lab, dht=DhtConfig(serve_after=0)) as dht:
        await until(lambda: dht.statistics().nodes > 40, 120, 1)


@pytest.mark.parametrize("drive", [values, lambda dht: dht.put(ITEM)], ids=["gets", "puts"])
async def test_it_keeps_under_the_ban_however_hard_it_is_driven(lab, drive):
    was_banned = []
    # The second client has no limit to speak of, which shows that this load does earn a ban.
    for config in (DhtConfig(), DhtConfig(max_queries_per_node=10_000)):
        async with client(lab, dht=config) as dht, trio.open_nursery() as nursery:
            assert await dht.put(ITEM) == 8
            for _ in range(60):
                nursery.start_soon(drive, dht)
        await trio.sleep(1)
        was_banned.append(lab.world.dht.bans > 0)
    assert was_banned == [False, True]


@pytest.mark.parametrize(("size", "host"), [(1, "127.0.0.1"), (20, "127.0.0.1"), (4, "::1")])
async def test_our_own_servers_on_real_sockets(size, host):
    async with open_local_dht(size, host=host) as local:
        async with open_dht(local.config()) as writer:
            assert await writer.put(ITEM) == min(size, 8)
        async with open_dht(local.config(dht_routers=local.routers[-1:])) as reader:
            assert await values(reader) == [b"value"]


async def test_a_lone_router_that_comes_back_with_a_new_id_is_used_at_once(lab):
    router = Scripted(lab, lambda query: ITEM.fields(), b"1" * 20)
    async with client(lab, dht_routers=[str(router.contact.address)]) as dht:
        await trio.sleep(5)
        router.contact = router.contact._replace(id=b"2" * 20)
        assert [await values(dht) for _ in range(2)] == [[b"value"]] * 2
