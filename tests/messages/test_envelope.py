import contextlib

import cbor2
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rendezvous import Message, QueueConfig
from rendezvous._base.ed25519 import KeyPair
from rendezvous.errors import ProtocolError
from rendezvous.gossip.messages import Gossip
from rendezvous.messages.batch import Batch, sign_batch
from rendezvous.messages.envelope import encode_envelope, open_envelope
from rendezvous.messages.kinds import Scope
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
