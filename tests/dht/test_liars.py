"""Lookups among nodes that invent ids, and nodes that store nothing."""

from random import Random

import pytest

from rendezvous.dht import MutableItem, krpc, node_id
from rendezvous.sim import DhtModel
from tests.dht.test_node import ITEM, KEYS, Scripted, client, values


def beside_target(distance):
    return (int.from_bytes(ITEM.target) ^ distance).to_bytes(20)


def honest(lab, reply, ip):
    return Scripted(lab, reply, node_id.id_for(ip, Random(ip)), ip)


def naming(nodes):
    return lambda query: {b"nodes": krpc.pack_contacts(n.contact for n in nodes), b"token": b"t"}


def gets(nodes):
    return sum(query[b"q"] == b"get" for node in nodes for query in node.queries)


@pytest.mark.parametrize("stack", ["ipv4", "ipv6"])
async def test_items_are_found_on_a_dht_with_liars_and_nodes_without_bep44(lab, stack):
    lab.world.dht.model = DhtModel(liars=0.15, without_bep44=0.1)
    hosts = [lab.world.add_host(stack=stack) for _ in range(2)]
    async with client(lab, hosts[0]) as writer, client(lab, hosts[1]) as reader:
        for number in range(12):
            await writer.put(item := MutableItem.sign(KEYS, bytes([number]), 1, b"value"))
            assert [found async for found in reader.get(item.key, item.salt)] == [item]
    kinds = {type(node).__name__ for node in lab.world.dht._nodes.values()}
    assert "InventedNode" in kinds


async def test_a_subnet_that_invents_ids_is_asked_once(lab):
    fakes = [Scripted(lab, naming([]), beside_target(n), f"44.0.0.{n}") for n in range(1, 17)]
    router = honest(lab, naming(fakes), "45.0.0.1")
    async with client(lab, dht_routers=[str(router.contact.address)]) as dht:
        await values(dht)
    assert gets(fakes) == 1


async def test_invalid_ids_from_many_subnets_do_not_end_the_walk(lab):
    fakes = []
    for n in range(1, 61):
        reply = lambda query, n=n: naming(fakes[n : n + 20])(query)  # noqa: E731
        fakes.append(Scripted(lab, reply, beside_target(100 - n), f"44.0.{n}.1"))
    chain = [honest(lab, lambda query: ITEM.fields(), "45.0.0.1")]
    for n in range(1, 7):
        chain.append(honest(lab, naming([chain[-1], *fakes[: 19 * (n == 6)]]), f"45.0.{n}.1"))
    async with client(lab, dht_routers=[str(chain[-1].contact.address)]) as dht:
        assert await values(dht) == [b"value"]
    assert 0 < gets(fakes) <= 32


async def test_nodes_that_give_no_token_do_not_count_among_the_closest(lab):
    nodes = [honest(lab, lambda query: {}, f"45.0.{n}.1") for n in range(16)]
    goal = int.from_bytes(ITEM.target)
    farthest = max(nodes, key=lambda node: int.from_bytes(node.contact.id) ^ goal)
    farthest._reply = lambda query: {**ITEM.fields(), b"token": b"t"}
    router = honest(lab, naming(nodes), "46.0.0.1")
    async with client(lab, dht_routers=[str(router.contact.address)]) as dht:
        assert await values(dht) == [b"value"]


async def test_a_private_dht_in_one_public_subnet_is_used_whole(lab):
    nodes = [honest(lab, naming([]), f"45.0.0.{n}") for n in range(2, 9)]
    router = honest(lab, naming(nodes), "45.0.0.1")
    async with client(lab, dht_routers=[str(router.contact.address)]) as dht:
        assert await dht.put(ITEM) == 8
