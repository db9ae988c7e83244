import contextlib
import dataclasses
import pickle

import cbor2
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rendezvous import Id, Message, QueueConfig
from rendezvous._base.ed25519 import KeyPair
from rendezvous.errors import ProtocolError
from rendezvous.gossip.messages import Gossip
from rendezvous.messages.batch import Batch, sign_batch
from rendezvous.messages.envelope import (
    encode_envelope,
    encode_numbered,
    encode_proof,
    open_envelope,
    open_numbered,
    open_proof,
    plain_from_numbered,
)
from rendezvous.messages.kinds import Scope
from rendezvous.messages.making import make_message
from rendezvous.messages.numbering import Span, label_for, series_of
from rendezvous.messages.stamps import HybridClock, message_id
from rendezvous.swarm.inbox import Inbox

KEYS, TOPIC, NOW = KeyPair(bytes(32)), b"t" * 32, 1_800_000_000


def envelope(*payloads, sent=NOW, stamped=NOW, neighbors_only=False):
    stamps = enumerate(payloads, start=stamped * 1000 << 16)
    messages = [Message(p, KEYS.public, message_id(TOPIC, KEYS.public, s, p), s) for s, p in stamps]
    return sign_batch(
        KEYS, TOPIC, Batch(KEYS.public, Scope(neighbors_only), sent * 1000, tuple(messages))
    )


def signed(*payloads, **options):
    return encode_envelope(envelope(*payloads, **options))


def test_one_signature_covers_a_batch_in_which_equal_text_is_two_messages():
    opened = open_envelope(TOPIC, signed(b"same", b"same"))
    assert opened == envelope(b"same", b"same")
    assert opened.messages[0].id != opened.messages[1].id


def test_no_byte_can_be_changed_and_no_topic_swapped():
    content = signed(b"one", b"two")
    for at in range(len(content)):
        with pytest.raises(ProtocolError):
            open_envelope(TOPIC, content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])
    with pytest.raises(ProtocolError, match="signature"):
        open_envelope(b"u" * 32, content)


def numbered(*payloads, scope=Scope.SWARM):
    span = Span(series_of(KEYS.public, scope) + bytes(8), 7, 7 + len(payloads))
    batch = envelope(*payloads)._replace(scope=scope)
    return sign_batch(KEYS, TOPIC, batch, label_for(span.run, span.first)), span


def flips(data):
    return [data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :] for at in range(len(data))]


def test_a_quickly_made_message_is_like_any_other():
    made = make_message(TOPIC, Id(KEYS.public), 5, b"text")
    usual = Message(b"text", Id(KEYS.public), Id(message_id(TOPIC, KEYS.public, 5, b"text")), 5)
    assert (made, repr(made), hash(made)) == (usual, repr(usual), hash(usual))
    assert pickle.loads(pickle.dumps(made)) == usual
    with pytest.raises(dataclasses.FrozenInstanceError):
        made.payload = b"other"


def test_a_numbered_envelope_opens_as_itself_and_as_the_plain_one():
    batch, span = numbered(b"one", b"", b"three")
    content = encode_numbered(batch)
    assert open_numbered(TOPIC, content, span) == batch._replace(messages=list(batch.messages))
    assert plain_from_numbered(content, span) == signed(b"one", b"", b"three")
    recalled = encode_numbered(batch._replace(plain_signature=b""))
    assert open_numbered(TOPIC, recalled, span).span == span
    assert plain_from_numbered(recalled, span) is None


def test_a_numbered_envelope_holds_only_with_its_own_bytes_and_numbers():
    batch, span = numbered(b"one", b"two")
    content = encode_numbered(batch._replace(plain_signature=b""))
    for changed in (*flips(content), content + b"\0", content[:-1], b""):
        with pytest.raises(ProtocolError):
            open_numbered(TOPIC, changed, span)
    others = [span._replace(run=run) for run in flips(span.run)]
    for other in (*others, Span(span.run, 8, 10), Span(span.run, 7, 8), Span(span.run, 7, 207)):
        with pytest.raises(ProtocolError):
            open_numbered(TOPIC, content, other)


@pytest.mark.parametrize(
    ("payloads", "scope"),
    [
        ([b""] * 64, Scope.SWARM),
        ([bytes(1 << 20), b"!"], Scope.SWARM),
        ([bytes(257)], Scope.GROUP_CHANGE),
        ([b""], Scope.NEIGHBORS),
    ],
)
def test_a_numbered_envelope_beyond_its_kinds_limits_is_refused_though_signed(payloads, scope):
    batch, span = numbered(*payloads, scope=scope)
    with pytest.raises(ProtocolError):
        open_numbered(TOPIC, encode_numbered(batch), span)


def test_a_proof_holds_only_for_its_own_run():
    batch, span = numbered(b"one", b"two")
    assert open_proof(TOPIC, proof := encode_proof(batch), span.run) == span
    for changed, run in (
        *((each, span.run) for each in flips(proof)),
        *((proof, each) for each in flips(span.run)),
    ):
        with pytest.raises(ProtocolError):
            open_proof(TOPIC, changed, run)


def test_another_encoding_of_the_same_envelope_is_refused():
    content = signed(b"one")
    for disguised in (
        content + b"\0",
        content[:1] + b"\x18\x01" + content[2:],
        b"\x86\xf5" + content[2:],
    ):
        with pytest.raises(ProtocolError):
            open_envelope(TOPIC, disguised)


@pytest.mark.parametrize("content", [b"\x81" * 5000, b"\xd8\x23\x61a", b"\x9b" + b"\xff" * 8])
def test_deep_tagged_and_endless_cbor_is_refused(content):
    with pytest.raises(ProtocolError, match="CBOR"):
        open_envelope(TOPIC, content)


@given(st.integers(0, 5), st.recursive(st.integers() | st.binary() | st.booleans(), st.lists))
def test_any_field_may_hold_anything(index, value):
    fields = cbor2.loads(signed(b"one"))
    fields[index] = value
    with contextlib.suppress(ProtocolError):
        assert open_envelope(TOPIC, cbor2.dumps(fields)) == envelope(b"one")


@pytest.mark.parametrize(
    ("options", "round", "sender", "passes"),
    [
        ({}, 0, b"relay", True),
        ({"sent": NOW + 90, "stamped": NOW + 90}, 0, b"relay", True),
        ({"sent": NOW - 90, "stamped": NOW - 9000}, 0, b"relay", True),
        ({"stamped": NOW + 600}, 0, b"relay", False),
        ({"sent": NOW - 600}, 0, b"relay", False),
        ({"neighbors_only": True}, None, KEYS.public, True),
        ({"neighbors_only": True}, None, b"relay", False),
        ({"neighbors_only": True}, 0, KEYS.public, False),
        ({}, None, KEYS.public, False),
    ],
)
async def test_time_and_scope_are_checked_and_a_refusal_is_counted(options, round, sender, passes):
    inbox = Inbox(
        b"me", TOPIC, QueueConfig(), HybridClock(lambda: NOW, 120), lambda: NOW, 120, bool
    )
    result = inbox.check(sender, Gossip.of(signed(b"one", **options), round))
    assert (result is not None, inbox.rejected) == (passes, not passes)
