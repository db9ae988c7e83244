import dataclasses
from contextlib import suppress

import pytest
import trio
from blake3 import blake3
from eth_keys import KeyAPI
from eth_keys.backends import NativeECCBackend
from eth_keys.constants import SECPK1_N, SECPK1_Gx
from hypothesis import given, settings
from hypothesis import strategies as st

from rendezvous._base import ethereum, secp256k1
from rendezvous._base.ethereum import is_signed_by, keccak256
from rendezvous.chat import wallet
from rendezvous.chat.canonical import Fields, string_to_sign
from rendezvous.chat.chats import Chats, ForbiddenError
from rendezvous.chat.libp2p import ed25519_peer_id, secp256k1_peer_id
from rendezvous.chat.membership import direct_chat_id, merge
from rendezvous.chat.wallet import Wallet, parse_address
from rendezvous.errors import ConfigError, ProtocolError
from rendezvous.messages.group_change import Kind, Operation, group_chat_id
from tests.history.test_catch_up import add
from tests.support.lab import until

ETH = KeyAPI(NativeECCBackend())  # Pure Python: it shares nothing with our libraries.
ADMIN, BOB, EVE = (Wallet(bytes([n]) * 32) for n in (1, 2, 3))
NONCE = b"n" * 16
CHAT = group_chat_id(ADMIN.address_bytes, NONCE)
CREATE = Operation(CHAT, ADMIN.address_bytes, Kind.CREATE, nonce=NONCE).signed_by(ADMIN)


def change(kind, time_ms, target=BOB, by=ADMIN):
    return Operation(CHAT, target.address_bytes, kind, time_ms).signed_by(by)


@pytest.fixture(params=["Coincurve", "Portable"])
def each_library(request, monkeypatch):
    if request.param == "Coincurve":
        pytest.importorskip("coincurve")
    for module in (wallet, ethereum):
        monkeypatch.setattr(module, "curve", getattr(secp256k1, request.param))


@pytest.mark.usefixtures("each_library")
@pytest.mark.parametrize("number", [0, SECPK1_N, 2**256 - 1])
def test_a_number_out_of_range_is_no_key(number):
    with pytest.raises(ConfigError):
        Wallet(number.to_bytes(32))


@pytest.mark.usefixtures("each_library")
def test_odd_signatures_have_the_same_signers_in_each_library():
    def signers(r, s):
        return ethereum.signers(b"", r.to_bytes(32) + s.to_bytes(32) + b"\0")

    signature = BOB.sign(b"")
    r, s = int.from_bytes(signature[:32]), int.from_bytes(signature[32:64])
    assert BOB.address_bytes in signers(r, SECPK1_N - s)
    assert signers(r, 0) == signers(r, SECPK1_N) == signers(5, s) == []  # No point has x = 5.
    # With the generator as its nonce and the digest as s, one key is the point at infinity.
    assert len(signers(SECPK1_Gx, int.from_bytes(keccak256(b"")))) < 2


@pytest.mark.usefixtures("each_library")
@settings(max_examples=15)
@given(st.integers(1, 2**255).map(lambda number: number.to_bytes(32)), st.binary())
def test_addresses_and_signatures_agree_with_eth_keys(secret, data):
    ours, theirs = Wallet(secret), ETH.PrivateKey(secret)
    assert ours.address_bytes == parse_address(theirs.public_key.to_checksum_address())
    signature = theirs.sign_msg(data).to_bytes()
    assert ours.sign(data) == signature
    for v in (0, 1, 27, 28, 2, 29):
        assert is_signed_by(ours.address_bytes, data, signature[:64] + bytes([v])) == (
            v not in (2, 29)
        )
    assert not is_signed_by(ours.address_bytes, data + b"!", signature)
    assert secret.hex() not in repr(ours)


@pytest.mark.usefixtures("each_library")
def test_keccak_is_not_sha3_and_junk_signs_nothing():
    assert (
        keccak256(b"").hex() == "c5d2460186f7233c927e7db2dcc703c0e500b653ca82273b7bfad8045d85a470"
    )
    assert not any(
        is_signed_by(BOB.address_bytes, b"", junk)
        for junk in (b"", bytes(65), b"\xff" * 64 + b"\0")
    )


def test_peer_ids_of_the_keys_in_libp2ps_specification():
    ed25519 = "1ed1e8fae2c4a144b8be8fd4b47bf3d3b34b871c3cacf6010f0e42d474fce27e"
    secp256k1 = "53dadf1d5a164d6b4acdb15e24aa4c5b1d3461bdbd42abedb0a4404d56ced8fb"
    assert (
        ed25519_peer_id(bytes.fromhex(ed25519))
        == "12D3KooWBtg3aaRMjxwedh83aGiUkwSxDwUZkzuJcfaqUmo7R3pq"
    )
    assert (
        secp256k1_peer_id(bytes.fromhex(secp256k1))
        == "16Uiu2HAmLhLvBoYaoZfaMUKuibM6ac163GwKY74c5kiSLg5KvLpY"
    )


def test_chat_ids():
    low, high = b"\1" * 20, b"\2" * 20
    assert direct_chat_id(high, low) == blake3(b"p2p-mes:chat:dm:v1:" + low + high).digest()
    assert group_chat_id(low, NONCE) == blake3(b"p2p-mes:chat:group:v1:" + low + NONCE).digest()


JSON, FORM = "application/json; charset=utf-8", "application/x-www-form-urlencoded"


@pytest.mark.parametrize(
    ("body", "content_type", "canonical"),
    [
        (b"", JSON, ""),
        (b'{"a": {"b": 1}}', JSON, "a%2Eb=1"),
        (b'{"items": [2, 1]}', JSON, "items%5B%5D=1&items%5B%5D=2"),
        (b'{"n": 1.50, "t": true, "z": null, "e": {}}', JSON, "n=1%2E50&t=true&z=null"),
        ('{"text": "é_~ -"}'.encode(), JSON, "text=%C3%A9%5F%7E%20%2D"),
        (b"b=2&a=x+y&a=%41&c", FORM, "a=A&a=x%20y&b=2&c="),
        (b"\x00\xff", "image/png", "raw=00ff"),
    ],
)
def test_canonical_bodies(body, content_type, canonical):
    assert Fields.of_body(body, content_type).canonical() == canonical


def test_the_string_to_sign():
    signed = string_to_sign("post", "/a/b", Fields.of_query(b"z=1&y=2"), Fields(()), 17, "12D3")
    assert signed == b"p2p-mes-v1\nMETHOD:POST\nPATH:/a/b\nQUERY:y=2&z=1\nBODY:\nTS:17\nNODE:12D3"
    with pytest.raises(ProtocolError):
        string_to_sign("GET", "/a\nQUERY:x", Fields(()), Fields(()), 17, "12D3")


@pytest.mark.parametrize(
    ("one", "other"),
    [(b'{"a.b":1}', b'{"a":{"b":"1"}}'), (b'{"x":[1,2]}', b'{"x":[2,1]}'), (b"{}", b'{"x":[]}')],
)
def test_bodies_that_share_a_signature_cannot_be_told_apart(one, other):
    assert Fields.of_body(one, JSON) == Fields.of_body(other, JSON)


@pytest.mark.parametrize(
    "body",
    [b'{"a":1,"a":2}', b"[1]", b'{"a":NaN}', b'{"a":"\\ud800"}', b'{"a":' * 9999, b"\xff"],
    ids=range(6),
)
def test_json_with_no_one_reading_is_refused(body):
    with pytest.raises(ProtocolError):
        Fields.of_body(body, JSON)


@given(st.binary(max_size=40))
def test_a_canonical_query_is_its_own_canonical_form_and_a_repeated_key_has_no_one_value(query):
    fields = Fields.of_query(query + b"&k=1&k=2")
    assert Fields.of_query(fields.canonical().encode()) == fields
    with pytest.raises(ProtocolError):
        fields.one("k")


OPERATIONS = [CREATE] + [
    change(kind, time, target, by)
    for kind in (Kind.ADD, Kind.REMOVE)
    for time in (0, 1, 2)
    for target in (BOB, EVE)
    for by in (ADMIN, EVE)
]


@given(st.lists(st.sampled_from(OPERATIONS)), st.randoms(use_true_random=False))
def test_membership_converges_under_any_order_and_repetition(operations, random):
    again = operations + random.sample(operations, len(operations) // 2)
    random.shuffle(again)
    assert merge(CHAT, [*again, CREATE]) == merge(CHAT, [CREATE, *operations])


@pytest.mark.parametrize(("added", "removed"), [(1, 2), (0, 0), (0, 5), (5, 5)])
def test_an_old_add_cannot_bring_back_a_removed_member_but_a_new_one_can(added, removed):
    add, remove = change(Kind.ADD, added), change(Kind.REMOVE, removed)
    assert merge(CHAT, [CREATE, add]).members == {ADMIN.address_bytes, BOB.address_bytes}
    restamped = dataclasses.replace(add, time_ms=99)
    assert merge(CHAT, [CREATE, add, remove, add, restamped]).members == {ADMIN.address_bytes}
    assert BOB.address_bytes in merge(CHAT, [CREATE, remove, change(Kind.ADD, 99)]).members


@given(st.binary(min_size=140, max_size=144))
def test_no_bytes_found_a_group(payload):
    with suppress(ProtocolError):
        operation = Operation.decode(payload)
        assert merge(operation.chat, [operation]) is None


async def test_chats_cross_a_split_and_a_removed_member_is_refused_on_every_node(lab):
    one = await add(lab)
    two = await add(lab, one)
    here, there = Chats(one.topic), Chats(two.topic)
    for operation in (CREATE, invitation := change(Kind.ADD, 1)):
        await here.apply(operation)
    for forged in (change(Kind.ADD, 2, EVE, by=EVE), CREATE.signed_by(EVE)):
        with pytest.raises(ForbiddenError):
            await here.apply(forged)
    await trio.sleep(5)
    lab.world.partition([one.host], [two.host])
    await trio.sleep(60)
    id = await there.send_to_group(BOB.address_bytes, CHAT, "still here")
    await there.send_direct(BOB.address_bytes, EVE.address_bytes, "psst")
    await here.apply(change(Kind.REMOVE, 2))
    lab.world.heal()
    await until(lambda: one.topic.neighbors, 90)
    await trio.sleep(5)
    (message,) = await here.read_group(ADMIN.address_bytes, CHAT)
    assert (
        message.id
        == id
        == blake3(CHAT + BOB.address_bytes + message.stamp.to_bytes(8) + b"still here").digest()
    )
    assert [m.text for m in await here.read_direct(EVE.address_bytes, BOB.address_bytes)] == [
        "psst"
    ]
    for chats in (here, there):
        await chats.apply(invitation)
        with pytest.raises(ForbiddenError):
            await chats.send_to_group(BOB.address_bytes, CHAT, "back again")
    assert one.payloads == two.payloads == []
