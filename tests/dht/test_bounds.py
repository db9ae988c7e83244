"""What the DHT's client and server refuse, and where they stop."""

import pytest

from rendezvous._base.bencode import bencode
from rendezvous.dht import DhtConfig, krpc, node_id
from tests.dht.test_node import ITEM, Scripted, client, scripted_network, values
from tests.dht.test_server import Client


async def test_a_reply_counts_only_from_the_address_that_was_asked(lab):
    host, found = lab.world.add_host(), []

    def answer_from_the_speaker(query):
        fields = {b"id": asked.contact.id, **ITEM.fields()}
        reply = bencode({b"t": query[b"t"], b"y": b"r", b"r": fields})
        speaker.socket.send(reply, host.public_address)

    (asked,), routers = scripted_network(lab, answer_from_the_speaker)
    for speaker in (asked, Scripted(lab, lambda query: None, b"e" * 20)):  # noqa: B007
        async with client(lab, host, dht_routers=routers) as dht:
            found.append(await values(dht))
    assert found == [[b"value"], []]


def test_announcing_a_torrent_peer_needs_a_token():
    asker = Client()
    assert asker.ask("announce_peer", token=b"guess", info_hash=b"h" * 20, port=99) == 203
    assert b"values" not in asker.ask("get_peers", info_hash=b"h" * 20)


@pytest.mark.parametrize(("is_valid", "queries"), [(True, 128), (False, 32)])
async def test_a_lookup_ends_though_every_node_names_a_closer_one(
    lab, monkeypatch, is_valid, queries
):
    monkeypatch.setattr(node_id, "is_valid", lambda id, host: is_valid)
    nodes = []

    def name_the_next(query, number):
        is_led_on = query[b"q"] == b"get" and number < 199
        return {b"nodes": krpc.pack_contacts([nodes[number + 1].contact])} if is_led_on else {}

    for number in range(200):
        id = (int.from_bytes(ITEM.target) ^ (200 - number)).to_bytes(20)
        nodes.append(Scripted(lab, lambda query, n=number: name_the_next(query, n), id))
    routers, patient = [str(nodes[0].contact.address)], DhtConfig(get_timeout=600)
    async with client(lab, dht_routers=routers, dht=patient) as dht:
        assert await values(dht) == []
    assert sum(query[b"q"] == b"get" for node in nodes for query in node.queries) == queries
