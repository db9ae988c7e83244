import contextlib
import dataclasses
from random import Random

import cbor2
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rendezvous import Address, ConfigError, Peer
from rendezvous._base.ed25519 import KeyPair
from rendezvous.dht.items import mutable_target
from rendezvous.errors import ProtocolError
from rendezvous.peers import IrohRoute
from rendezvous.records import RecordContent
from rendezvous.records.keys import TopicKeys
from rendezvous.records.record import sign_record, verify_record
from rendezvous.records.sealing import hpke_open, open_value, seal_value
from tests.support.lab import OTHER_SECRET, SECRET

MINUTE = 29500000
KEYS = KeyPair(b"p" * 32)
TOPIC = TopicKeys("room", SECRET)
CONTENT = RecordContent(
    Peer(KEYS.public, (Address("10.0.0.1", 1), Address("::1", 2)), b"s" * 32, b"payload"),
    (Peer(b"a" * 32, (Address("10.0.0.2", 3),), b"t" * 32), Peer(b"b" * 32)),
    (b"1" * 32, b"2" * 32),
    announced=True,
)


def signed_with(extension):
    body = TOPIC.topic_hash + MINUTE.to_bytes(8, "little") + KEYS.public + bytes(320) + extension
    return body + KEYS.sign(body)


def test_key_vectors():
    topic = TopicKeys("my-topic", "my-secret")
    keys, salt = topic.slot(MINUTE, 0)
    derived = [topic.topic_hash, keys.public, salt, mutable_target(keys.public, salt)]
    assert [value.hex() for value in (*derived, topic.sealing_keys(MINUTE).public)] == [
        "5a17e9bfddc622439159507d46d3578d8ccbb4a440db989d0a6dd5059262e07b",
        "b292b7476e34ec15b84971b8e73196d84124fcf6b1d0b049a5b49a2d15ec336e",
        "9f4be864d4c938d6a484eb50fc2974da0135d2827f5c9975a2611eabd0eb54d8",
        "842cdd1dcf367d13161a500e69c0447e15fb118e",
        "6ae7e5d2375a69e340b53cbb3a236decf573076d4626d51894458ddce4eb76bf",
    ]


def test_rfc_9180_vector_a_2_1():
    secret, encapsulated, sealed = map(
        bytes.fromhex,
        (
            "8057991eef8f1f1af18f4a9491d16a1ce333f695d4db8e38da75975c4478e0fb",
            "1afa08d3dec047a643885163f1180476fa7ddb54c6a8029ea33f95796bf2ac4a",
            "1c5250d8034ec2b784ba2cfd69dbdb8af406cfe3ff938e131f0def8c8b60b4db"
            "21993c62ce81883d2dd1b51a28",
        ),
    )
    opened = hpke_open(secret, encapsulated, sealed, b"Ode on a Grecian Urn", b"Count-0")
    assert opened == b"Beauty is truth, truth beauty"


def test_only_slot_0_can_be_found_without_the_secret():
    other = TopicKeys("room", OTHER_SECRET)
    same = [
        TOPIC.slot(MINUTE, n).keys.public == other.slot(MINUTE, n).keys.public for n in range(5)
    ]
    assert same == [True, False, False, False, False]
    assert len({TOPIC.slot(MINUTE + m, n).salt for m in range(2) for n in range(5)}) == 10


def test_a_record_survives_sealing_under_a_new_one_time_key_each_time():
    signed, random = sign_record(KEYS, TOPIC.topic_hash, MINUTE, CONTENT), Random(1)
    one, two = (seal_value(signed, TOPIC.sealing_keys(MINUTE), random) for _ in range(2))
    assert one[12:44] != two[12:44]
    opened = open_value(one, TOPIC.minute_secret(MINUTE))
    assert verify_record(opened, TOPIC.topic_hash, MINUTE) == CONTENT
    with pytest.raises(ProtocolError):
        open_value(one, TOPIC.minute_secret(MINUTE + 1))


def test_a_plain_record_is_604_bytes_and_opens():
    assert len(seal_value(signed_with(b""), TOPIC.sealing_keys(MINUTE), Random(1))) == 604
    assert verify_record(signed_with(b""), TOPIC.topic_hash, MINUTE).publisher == Peer(
        KEYS.public, interop=True
    )


def test_the_fullest_record_fits_the_dht_and_keeps_every_peer_id():
    addrs = tuple(Address(f"2001:db8::{n}", 65535) for n in range(1, 5))
    peers = tuple(Peer(bytes([n]) * 32, addrs, bytes(32)) for n in range(1, 6))
    content = RecordContent(
        Peer(
            KEYS.public,
            addrs,
            bytes(32),
            bytes(128),
            IrohRoute(addrs[:3], "https://".ljust(64, "r")),
        ),
        peers,
        (),
        True,
    )
    signed = sign_record(KEYS, TOPIC.topic_hash, MINUTE, content)
    assert len(seal_value(signed, TOPIC.sealing_keys(MINUTE), Random(1))) <= 996
    opened = verify_record(signed, TOPIC.topic_hash, MINUTE)
    assert opened.publisher == content.publisher
    assert [peer.id for peer in opened.peers] == [peer.id for peer in peers]


def test_topic_minute_and_every_byte_are_verified():
    signed = sign_record(KEYS, TOPIC.topic_hash, MINUTE, CONTENT)
    with pytest.raises(ProtocolError, match="another topic"):
        verify_record(signed, bytes(32), MINUTE)
    with pytest.raises(ProtocolError, match="another minute"):
        verify_record(signed, TOPIC.topic_hash, MINUTE + 1)
    for at in range(len(signed)):
        with pytest.raises(ProtocolError):
            altered = signed[:at] + bytes([signed[at] ^ 1]) + signed[at + 1 :]
            verify_record(altered, TOPIC.topic_hash, MINUTE)


def test_a_weak_key_that_would_verify_anything_is_refused():
    identity = b"\1" + bytes(31)
    body = TOPIC.topic_hash + MINUTE.to_bytes(8, "little") + identity + bytes(320)
    with pytest.raises(ProtocolError, match="signature"):
        verify_record(body + identity + bytes(32), TOPIC.topic_hash, MINUTE)


def test_a_later_extension_is_skipped_but_its_record_is_kept():
    signed = signed_with(cbor2.dumps({"v": 2, "new": []}))
    assert verify_record(signed, TOPIC.topic_hash, MINUTE).publisher.id == KEYS.public


def test_what_cannot_be_published_is_refused_at_the_call():
    publisher = dataclasses.replace(CONTENT.publisher, payload=bytes(129))
    for content in (RecordContent(publisher), RecordContent(Peer(b"someone else's id".ljust(32)))):
        with pytest.raises(ConfigError):
            sign_record(KEYS, TOPIC.topic_hash, MINUTE, content)


items = st.recursive(
    st.none() | st.integers() | st.binary(max_size=33), lambda inner: st.lists(inner, max_size=3)
)


@given(
    st.binary(max_size=60)
    | st.fixed_dictionaries({"v": st.just(1), "r": items, "p": items}).map(cbor2.dumps)
)
def test_any_extension_is_read_or_refused(extension):
    with contextlib.suppress(ProtocolError):
        content = verify_record(signed_with(extension), TOPIC.topic_hash, MINUTE)
        assert content.publisher.id == KEYS.public


@given(
    st.binary(min_size=56, max_size=80), st.binary(min_size=80, max_size=80) | st.just(bytes(80))
)
def test_junk_in_the_right_shape_does_not_open(first, second):
    prefix = (32).to_bytes(8, "little")
    with pytest.raises(ProtocolError):
        open_value(len(first).to_bytes(4, "little") + first + prefix + second, bytes(32))


def test_text_is_one_topic_in_either_unicode_form_and_bytes_are_as_given():
    composed, decomposed = "caf\u00e9", "cafe\u0301"
    assert TopicKeys(composed, SECRET).topic_hash == TopicKeys(decomposed, SECRET).topic_hash
    assert (
        TopicKeys(composed, SECRET).topic_hash != TopicKeys(decomposed.encode(), SECRET).topic_hash
    )


def test_a_weak_secret_gets_a_warning_that_does_not_show_it(caplog):
    TopicKeys("room", SECRET)
    assert not caplog.text
    TopicKeys("room", "hunter2")
    assert "weak" in caplog.text
    assert "hunter2" not in caplog.text
