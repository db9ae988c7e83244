"""Signed batches of messages.

One signature covers the ids of up to 64 messages, and each id covers its topic, author, stamp and
payload. So any one message can be proved later with the other ids alone.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeGuard

from blake3 import blake3

from .._base import ed25519
from ..errors import ProtocolError
from ..events import Message
from ..peers import Id
from .kinds import KINDS, MAX_MESSAGE_BYTES, Scope
from .making import make_message
from .numbering import ID_BYTES, Span, read_label, split_ids
from .stamps import MAX_STAMP

MAX_BATCH = 64
"""Ids under one signature. A label is one of them."""


class Batch(NamedTuple):
    author: Id
    scope: Scope
    sent_ms: int
    """The author's wall clock at signing. A message may have waited in its queue long before."""
    messages: Sequence[Message]
    """All that were signed, or in a catch-up some of them."""
    ids: bytes = b""
    """Of all that were signed, joined. A numbered batch has its label first."""
    signature: bytes = b""
    plain_signature: bytes = b""
    """Of a numbered batch without its label, for members of release 0.1.0."""

    @property
    def span(self) -> Span | None:
        return read_label(self.author, self.scope, self.ids)


def _signed_bytes(topic_hash: bytes, batch: Batch, ids: bytes) -> bytes:
    fields = (topic_hash, batch.scope.to_bytes(), batch.sent_ms.to_bytes(8))
    return b"".join((b"rendezvous messages v1", *fields, blake3(ids).digest()))


def sign_batch(keys: ed25519.KeyPair, topic_hash: bytes, batch: Batch, label: bytes = b"") -> Batch:
    head, ids = batch[:4], b"".join([message.id for message in batch.messages])
    plain = keys.sign(_signed_bytes(topic_hash, batch, ids))
    if not label:
        return Batch(*head, ids, plain)
    return Batch(*head, ids := label + ids, keys.sign(_signed_bytes(topic_hash, batch, ids)), plain)


def check_signature(topic_hash: bytes, batch: Batch) -> None:
    signed = _signed_bytes(topic_hash, batch, batch.ids)
    if not ed25519.verify(bytes(batch.author), signed, batch.signature):
        raise ProtocolError("the batch's signature is wrong")


def open_batch(topic_hash: bytes, fields: Sequence[object], ids: bytes | None = None) -> Batch:
    """From `[author, scope, sent, [[stamp, payload], ...], signature]`; with `ids`, a catch-up."""
    match fields:
        case [bytes(key), scope, sent_ms, list(entries), bytes(signature)] if (
            is_u63(scope) and scope in KINDS and is_u63(sent_ms) and 0 < len(entries) <= MAX_BATCH
        ):
            author = Id(key)
        case _:
            raise ProtocolError("malformed batch")
    limit = KINDS[scope := Scope(scope)].max_bytes
    messages = tuple(_read_messages(topic_hash, author, entries, limit, ids is not None))
    own_ids = [message.id for message in messages]
    if ids is None:
        ids = b"".join(own_ids)
    elif len(ids) > ID_BYTES * MAX_BATCH or not {*split_ids(ids)} >= {*own_ids}:
        raise ProtocolError("a message is not among those that were signed")
    check_signature(topic_hash, batch := Batch(author, scope, sent_ms, messages, ids, signature))
    return batch


def batch_fields(batch: Batch) -> list[object]:
    entries = [(message.stamp, message.payload) for message in batch.messages]
    return [bytes(batch.author), int(batch.scope), batch.sent_ms, entries, batch.signature]


def _read_messages(
    topic_hash: bytes, author: Id, entries: list[Any], limit: int, catch_up: bool
) -> list[Message]:
    # This runs for every message of a catch-up, and `match` is slow.
    messages, size = [], 0
    for entry in entries:
        stamp, payload = entry if type(entry) in (list, tuple) and len(entry) == 2 else (None, None)
        if type(stamp) is not int or not 0 <= stamp <= MAX_STAMP:
            raise ProtocolError("malformed message")
        if type(payload) is not bytes or (length := len(payload)) > limit:
            raise ProtocolError("malformed message")
        messages.append(make_message(topic_hash, author, stamp, payload, catch_up))
        size += length
    if size > MAX_MESSAGE_BYTES:
        raise ProtocolError("the batch is too large")
    return messages


def is_u63(value: object) -> TypeGuard[int]:
    return type(value) is int and 0 <= value <= MAX_STAMP
