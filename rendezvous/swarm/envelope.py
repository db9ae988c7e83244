"""Signed batches of messages: the content that Plumtree carries.

One signature covers the ids of up to 64 messages, and each id covers its topic, author, stamp and
payload. An envelope has exactly one valid encoding, so a relay cannot dress it up as a new one.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeGuard

from blake3 import blake3

from .. import cbor, ed25519
from ..errors import ProtocolError
from ..events import Message
from ..history import MAX_STAMP, message_id
from ..peers import Id

MAX_MESSAGE_BYTES = 1 << 20
"""The limit on one payload, and on all of those in an envelope."""
MAX_BATCH = 64

_VERSION = 1
_SMALL_BYTES = 1024


class Envelope(NamedTuple):
    author: Id
    neighbors_only: bool
    sent_ms: int
    """The author's wall clock at signing. A message may have waited in its queue long before."""
    messages: Sequence[Message]


def _signed_bytes(topic_hash: bytes, envelope: Envelope) -> bytes:
    ids = blake3(b"".join([message.id for message in envelope.messages])).digest()
    scope, sent = bytes([envelope.neighbors_only]), envelope.sent_ms.to_bytes(8)
    return b"".join((b"rendezvous messages v1", topic_hash, scope, sent, ids))


def _encode(envelope: Envelope, signature: bytes) -> bytes:
    entries = [(message.stamp, message.payload) for message in envelope.messages]
    head = (_VERSION, bytes(envelope.author), envelope.neighbors_only, envelope.sent_ms)
    return cbor.encode((*head, entries, signature))


def sign_envelope(keys: ed25519.KeyPair, topic_hash: bytes, envelope: Envelope) -> bytes:
    return _encode(envelope, keys.sign(_signed_bytes(topic_hash, envelope)))


def open_envelope(topic_hash: bytes, content: bytes) -> Envelope:
    return (_open_small if len(content) <= _SMALL_BYTES else _open)(topic_hash, content)


def _open(topic_hash: bytes, content: bytes) -> Envelope:
    match cbor.decode(content):
        case [1, bytes(key), bool(neighbors_only), sent_ms, list(entries), bytes(signature)] if (
            _is_u64(sent_ms) and 0 < len(entries) <= MAX_BATCH
        ):
            author = Id(key)
        case _:
            raise ProtocolError("malformed envelope")
    messages, size = [], 0
    for entry in entries:
        match entry:
            case [stamp, bytes(payload)] if _is_u64(stamp):
                id = Id(message_id(topic_hash, key, stamp, payload))
                messages.append(Message(payload, author, id, stamp))
                size += len(payload)
            case _:
                raise ProtocolError("malformed message")
    envelope = Envelope(author, neighbors_only, sent_ms, tuple(messages))
    if size > MAX_MESSAGE_BYTES or _encode(envelope, signature) != content:
        raise ProtocolError("the envelope is too large, or not in its one encoding")
    if not ed25519.verify(key, _signed_bytes(topic_hash, envelope), signature):
        raise ProtocolError("the envelope's signature is wrong")
    return envelope


# Where one process runs many nodes, they all get the same envelopes at about the same time.
_open_small = functools.lru_cache(maxsize=256)(_open)


def _is_u64(value: object) -> TypeGuard[int]:
    return type(value) is int and 0 <= value <= MAX_STAMP
