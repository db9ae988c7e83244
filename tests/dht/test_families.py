"""IPv4 and IPv6: two networks behind one `Dht` (BEP 32)."""

import socket

import trio

from rendezvous import Address, sim
from rendezvous.dht import DhtConfig, MutableItem, krpc
from rendezvous.dht.saved import load_contacts
from rendezvous.sim._mainline import ROUTER
from tests.dht.test_node import ITEM, KEYS, client, scripted_network, values


def on(lab, stack, **settings):
    return client(lab, lab.world.add_host(stack=stack), **settings)


async def test_a_dual_stack_node_reads_and_writes_both_networks(lab):
    async with on(lab, "ipv4") as four, on(lab, "ipv6") as six, on(lab, "dual") as dual:
        await four.put(ITEM)
        assert await values(six) == []
        await six.put(MutableItem.sign(KEYS, b"salt", 1, b"other"))
        assert sorted(await values(dual)) == [b"other", b"value"]
        assert await dual.put(item := MutableItem.sign(KEYS, b"both", 1, b"value")) == 16
        for reader in (four, six):
            assert [found async for found in reader.get(item.key, item.salt)] == [item]
        assert [":" in host for host in dual.external_hosts] == [False, True]


async def test_the_first_get_takes_in_a_family_whose_router_answers_late(lab):
    async with on(lab, "ipv6") as six:
        await six.put(ITEM)
    host = lab.world.add_host(stack="dual")
    resolve = host.resolve

    async def slow_resolve(name, family):
        await trio.sleep(0.5 * (family == socket.AF_INET6))
        return await resolve(name, family)

    host.resolve = slow_resolve
    async with client(lab, host) as dht:
        assert await values(dht) == [b"value"]


async def test_a_family_that_never_answers_is_left_out_of_lookups_and_is_seldom_tried(lab):
    host, calls = lab.world.add_host(stack="dual"), []
    send = host._send
    host._send = lambda data, to: calls.append(data) if ":" in to.host else send(data, to)
    async with client(lab, host) as dht:
        assert await dht.put(ITEM) == 8
        await trio.sleep(3600)
    assert 12 <= len(calls) <= 20
    assert {krpc.decode(call)[b"q"] for call in calls} == {b"find_node"}


async def test_an_ipv4_router_leads_a_dual_stack_node_into_ipv6(lab):
    hosts = [lab.world.add_host(stack=stack) for stack in ("dual", "ipv6")]
    four, six = (str(hosts[0].address_in(family)) for family in (socket.AF_INET, socket.AF_INET6))
    serving = DhtConfig(serve_after=0)
    async with (
        client(lab, hosts[0], dht_routers=[], dht=serving),
        client(lab, hosts[1], dht_routers=[six], dht=serving),
    ):
        await trio.sleep(10)
        async with on(lab, "dual", dht_routers=[four]) as dht:
            await trio.sleep(2)
            assert hosts[1].public_address in [contact.address for contact in dht.contacts()]


async def test_an_ipv6_referral_cannot_name_an_ipv4_address(lab):
    lures = (
        krpc.Contact(ITEM.target, Address(f"::ffff:{ip}", 80)) for ip in ("10.0.0.1", "44.0.0.1")
    )
    named = {b"nodes6": krpc.pack_contacts(lures)}
    (router,), _ = scripted_network(lab, lambda query: named)
    async with on(lab, "dual", dht_routers=[str(router.contact.address)]) as dht:
        await trio.sleep(2)
        assert (
            dht.statistics().invalid == 2 * dht.statistics().queries_sent == 2 * len(router.queries)
        )


async def test_contacts_of_both_families_are_saved(lab, tmp_path):
    async with on(lab, "dual", data_dir=tmp_path) as dht:
        await values(dht)
        await dht.put(ITEM)
    saved = load_contacts(tmp_path / "dht-contacts.json", [Address.parse(ROUTER)])
    assert saved[0].family == socket.AF_INET
    lab.world.network.names.clear()
    for stack in ("ipv6", "ipv4"):
        async with on(lab, stack, data_dir=tmp_path) as dht:
            assert await values(dht) == [b"value"]


def test_an_ipv4_an_ipv6_and_a_dual_stack_member_form_one_swarm():
    assert sim.run("two-families", seed=1).failures == ()
