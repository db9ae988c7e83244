import contextlib
import dataclasses

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rendezvous._base.bencode import bdecode, bencode
from rendezvous._base.ed25519 import KeyPair
from rendezvous.dht import DhtConfig, MutableItem, krpc
from rendezvous.dht.items import immutable_target
from rendezvous.dht.server import Server
from rendezvous.errors import ProtocolError
from rendezvous.peers import Address

KEYS = KeyPair(bytes(32))
ASKER = Address("127.0.0.1", 7000)


class Client:
    def __init__(self, **settings):
        self.server = Server(DhtConfig(**settings), b"s" * 32, lambda target, family: [])
        self.now = 0

    def ask(self, method, source=ASKER, **arguments):
        fields = {b"id": b"a" * 20} | {key.encode(): value for key, value in arguments.items()}
        message = {b"t": b"xy", b"y": b"q", b"q": method.encode(), b"a": fields}
        reply = bdecode(self.server.answer(b"s" * 20, message, source, self.now))
        assert reply[b"t"] == b"xy"
        return reply[b"e"][0] if reply[b"y"] == b"e" else reply[b"r"]

    def token(self):
        return self.ask("get", target=bytes(20))[b"token"]

    def put(self, item, **extra):
        fields = {key.decode(): value for key, value in item.fields().items()}
        return self.ask("put", **{"token": self.token(), "salt": item.salt, **fields, **extra})

    def value(self, item):
        return self.ask("get", target=item.target).get(b"v")


def item(value=b"one", seq=5, salt=b"salt"):
    return MutableItem.sign(KEYS, salt, seq, value)


def test_a_put_is_acknowledged_with_the_id_alone_and_can_be_read():
    client = Client()
    assert client.put(item()) == {b"id": b"s" * 20}
    assert client.value(item()) == b"one"
    assert b"v" not in client.ask("get", target=item().target, seq=5)


@pytest.mark.parametrize(
    ("second", "extra", "code"),
    [
        (item(b"two", 4), {}, 302),
        (item(b"two", 6), {"cas": 4}, 301),
        (dataclasses.replace(item(b"two", 6), signature=bytes(64)), {}, 206),
        (dataclasses.replace(item(seq=6), value=bytes(997)), {}, 205),
        (item(b"two", 6), {"salt": bytes(65)}, 207),
        (item(b"two", 6), {"token": b"guess"}, 203),
        (item(b"two", 6), {"seq": -1}, 203),
    ],
)
def test_a_bad_put_gets_its_code_and_changes_nothing(second, extra, code):
    client = Client()
    client.put(item())
    assert client.put(second, **extra) == code
    assert client.value(item()) == b"one"


def test_an_equal_seq_keeps_the_first_and_a_higher_one_replaces_it():
    client = Client()
    client.put(item())
    client.put(item(b"two"))
    assert client.value(item()) == b"one"
    client.put(item(bytes(996), 6), cas=5)
    assert client.value(item()) == bytes(996)


def test_a_token_is_for_one_address_and_for_ten_minutes_at_most():
    client = Client()
    token = client.token()
    assert client.put(item(), token=token, source=Address("127.0.0.2", 7000)) == 203
    client.now = 299
    assert client.put(item(), token=token) != 203
    client.now = 600
    assert client.put(item(), token=token) == 203


def test_storage_is_bounded_and_expires():
    client = Client(max_items=3, item_lifetime=100)
    items = [item(salt=bytes([number])) for number in range(5)]
    for each in items:
        client.put(each)
    assert [client.value(each) for each in items] == [None, None, b"one", b"one", b"one"]
    client.now = 100
    assert client.value(items[-1]) is None


def test_max_items_bounds_both_kinds_together():
    client = Client(max_items=4)
    for number in range(4):
        client.put(item(salt=bytes([number])))
        client.ask("put", token=client.token(), v=number)
    assert client.server.item_count == 4


def test_an_immutable_put_cannot_replace_a_mutable_item_with_the_same_target():
    # A key that starts like a bencoded string takes millions of tries, so plant the item.
    client, signed = Client(), item()
    client.server._items.put(immutable_target(b"junk"), signed, 0)
    client.ask("put", token=client.token(), v=b"junk")
    assert client.ask("get", target=immutable_target(b"junk"))[b"v"] == b"one"


def test_nodes_and_torrent_peers_are_of_the_askers_family_unless_it_wants_others():
    client, ipv6 = Client(), Address("::1", 7000)
    client.ask("announce_peer", token=client.token(), info_hash=b"h" * 20, port=99)
    assert set(client.ask("get_peers", ipv6, info_hash=b"h" * 20)) == {b"id", b"token", b"nodes6"}
    both = client.ask("find_node", target=bytes(20), want=[b"n6", b"n4", [b"n5"]])
    assert set(both) == {b"id", b"nodes", b"nodes6"}


def test_immutable_items_and_torrent_peers():
    client = Client()
    client.ask("put", token=client.token(), v=[b"any", 1])
    assert client.ask("get", target=immutable_target([b"any", 1]))[b"v"] == [b"any", 1]
    client.ask("announce_peer", token=client.token(), info_hash=b"h" * 20, port=99)
    client.ask("announce_peer", token=client.token(), info_hash=b"h" * 20, implied_port=2)
    values = client.ask("get_peers", info_hash=b"h" * 20)[b"values"]
    assert [Address.unpack(value).port for value in values] == [99, ASKER.port]
    assert client.ask("dance") == 204


bencoded = st.recursive(
    st.integers() | st.binary(max_size=70) | st.sampled_from([bytes(20), bytes(32), bytes(64)]),
    lambda inner: st.lists(inner, max_size=2),
    max_leaves=3,
)
names = ["id", "target", "info_hash", "v", "k", "sig", "seq", "cas", "salt", "port", "want"]


@given(
    st.sampled_from(["ping", "find_node", "get", "put", "get_peers", "announce_peer"]),
    st.dictionaries(st.sampled_from(names), bencoded),
)
def test_any_arguments_get_an_answer(method, arguments):
    client = Client()
    reply = client.ask(method, token=client.token(), **arguments)
    assert reply in (203, 205, 206, 207) or reply[b"id"] == b"s" * 20


@given(st.binary(max_size=80) | bencoded.map(lambda value: bencode({b"t": value})))
def test_any_datagram_decodes_or_is_refused(datagram):
    with contextlib.suppress(ProtocolError):
        assert isinstance(krpc.decode(datagram)[b"t"], bytes)
