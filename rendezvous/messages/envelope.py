"""A signed batch as it travels.

A plain envelope has no numbers. It is known by its hash, so it has exactly one valid encoding,
and a relay cannot dress it up as a new one. A numbered envelope is known by its label. It carries
nearly all traffic, so it is in columns that one call can pack or unpack.

A proof is a numbered batch without its messages. It shows that a run has come that far.
"""

import functools
import struct
from itertools import accumulate, pairwise, repeat

from .._base import cbor
from .._base.ed25519 import SIGNATURE_BYTES
from ..errors import ProtocolError
from ..peers import Id
from .batch import MAX_BATCH, Batch, batch_fields, check_signature, open_batch
from .kinds import KINDS, MAX_MESSAGE_BYTES
from .making import make_message
from .numbering import ID_BYTES, Span, label_for, split_run
from .stamps import MAX_STAMP

_PLAIN = 1


def encode_envelope(batch: Batch) -> bytes:
    """The plain one. A numbered batch has a second signature for it."""
    unnumbered = batch._replace(signature=batch.plain_signature or batch.signature)
    return cbor.encode([_PLAIN, *batch_fields(unnumbered)])


def open_envelope(topic_hash: bytes, content: bytes) -> Batch:
    match cbor.decode(content):
        case [1, *fields] if encode_envelope(batch := open_batch(topic_hash, fields)) == content:
            return batch
    raise ProtocolError("the envelope is malformed, or not in its one encoding")


def encode_numbered(batch: Batch) -> bytes:
    """Its author, scope and numbers are left out, since the piece that carries it has them."""
    signatures = batch.signature + batch.plain_signature
    payloads = [message.payload for message in batch.messages]
    head = _head(len(signatures) // SIGNATURE_BYTES, len(payloads)).pack(
        len(signatures) // SIGNATURE_BYTES,
        signatures,
        batch.sent_ms,
        *[message.stamp for message in batch.messages],
        *map(len, payloads),
    )
    return b"".join((head, *payloads))


def open_numbered(topic_hash: bytes, content: bytes, span: Span) -> Batch:
    """The batch, if its author signed it with just those numbers."""
    key, scope = split_run(span.run)
    signatures, sent_ms, stamps, payloads = _unpack(content, span)
    author = Id(key)
    messages = [*map(make_message, repeat(topic_hash), repeat(author), stamps, payloads)]
    ids = b"".join([label_for(span.run, span.first), *[message.id for message in messages]])
    own, plain = signatures[:SIGNATURE_BYTES], signatures[SIGNATURE_BYTES:]
    check_signature(topic_hash, batch := Batch(author, scope, sent_ms, messages, ids, own, plain))
    return batch


def plain_from_numbered(content: bytes, span: Span) -> bytes | None:
    """Of an envelope that has been opened before. None if it has no second signature."""
    author, scope = split_run(span.run)
    signatures, sent_ms, stamps, payloads = _unpack(content, span)
    if not (signature := signatures[SIGNATURE_BYTES:]):
        return None
    entries = [*zip(stamps, payloads, strict=True)]
    return cbor.encode([_PLAIN, author, int(scope), sent_ms, entries, signature])


@functools.cache
def _head(signatures: int, messages: int) -> struct.Struct:
    """The count of signatures, the signatures, the time of sending, the stamps and the lengths."""
    return struct.Struct(f">B{signatures * SIGNATURE_BYTES}sQ{messages}Q{messages}I")


def _unpack(content: bytes, span: Span) -> tuple[bytes, int, list[int], list[bytes]]:
    count, kind = span.end - span.first, KINDS[split_run(span.run)[1]]
    if not (kind.relayed and 0 < count < MAX_BATCH and content[:1] in (b"\1", b"\2")):
        raise ProtocolError("the envelope is malformed")
    if len(content) < (head := _head(content[0], count)).size:
        raise ProtocolError("the envelope is cut short")
    _, signatures, sent_ms, *numbers = head.unpack_from(content)
    stamps, lengths, size = numbers[:count], numbers[count:], len(content) - head.size
    if sum(lengths) != size or size > MAX_MESSAGE_BYTES or max(lengths) > kind.max_bytes:
        raise ProtocolError("the envelope's lengths are wrong")
    if max(sent_ms, *stamps) > MAX_STAMP:
        raise ProtocolError("the envelope's times are out of range")
    bounds = pairwise(accumulate(lengths, initial=head.size))
    return signatures, sent_ms, stamps, [content[start:end] for start, end in bounds]


def encode_proof(batch: Batch) -> bytes:
    return batch.signature + batch.sent_ms.to_bytes(8) + batch.ids


def open_proof(topic_hash: bytes, proof: bytes, run: bytes) -> Span:
    """The numbers that the author of that run has signed for."""
    (author, scope), ids_at = split_run(run), SIGNATURE_BYTES + 8
    sent_ms, ids = int.from_bytes(proof[SIGNATURE_BYTES:ids_at]), proof[ids_at:]
    batch = Batch(Id(author), scope, sent_ms, (), ids, proof[:SIGNATURE_BYTES])
    if len(ids) > ID_BYTES * MAX_BATCH or (span := batch.span) is None or span.run != run:
        raise ProtocolError("malformed proof")
    check_signature(topic_hash, batch)
    return span
