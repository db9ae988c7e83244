"""A signed batch as it travels.

A plain envelope has no numbers. It is known by its hash, so it has exactly one valid encoding,
and a relay cannot dress it up as a new one. A numbered envelope is known by its label.

A proof is a numbered batch without its messages. It shows that a run has come that far.
"""

from .._base import cbor
from .._base.ed25519 import SIGNATURE_BYTES
from ..errors import ProtocolError
from ..peers import Id
from .batch import MAX_BATCH, Batch, batch_fields, check_signature, is_u63, open_batch
from .kinds import KINDS, Scope
from .numbering import ID_BYTES, Span

_PLAIN = 1
_NUMBERED = 2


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
    label = batch.ids[:ID_BYTES]
    return cbor.encode([_NUMBERED, *batch_fields(batch), label, batch.plain_signature])


def open_numbered(topic_hash: bytes, content: bytes, span: Span) -> Batch:
    """The batch, if its author signed it with just those numbers."""
    match cbor.decode(content):
        case [2, *fields, bytes(label), bytes(plain_signature)] if len(label) == ID_BYTES and len(
            plain_signature
        ) in (0, SIGNATURE_BYTES):
            batch = open_batch(topic_hash, fields, label=label)
            if (
                batch.span == span
                and KINDS[batch.scope].relayed
                and len(batch.messages) < MAX_BATCH
            ):
                return batch._replace(plain_signature=plain_signature)
    raise ProtocolError("the envelope is malformed, or has other numbers")


def plain_from_numbered(content: bytes) -> bytes | None:
    """Of an envelope that has been opened before. None if it has no second signature."""
    match cbor.decode(content):
        case [_, *fields, _, _, bytes(plain_signature)] if plain_signature:
            return cbor.encode([_PLAIN, *fields, plain_signature])
    return None


def encode_proof(batch: Batch) -> bytes:
    fields = [bytes(batch.author), int(batch.scope), batch.sent_ms, batch.ids, batch.signature]
    return cbor.encode(fields)


def open_proof(topic_hash: bytes, proof: bytes) -> Span:
    match cbor.decode(proof):
        case [bytes(author), scope, sent_ms, bytes(ids), bytes(signature)] if (
            is_u63(scope)
            and scope in KINDS
            and is_u63(sent_ms)
            and len(ids) <= ID_BYTES * MAX_BATCH
        ):
            batch = Batch(Id(author), Scope(scope), sent_ms, (), ids, signature)
            check_signature(topic_hash, batch)
            if (span := batch.span) is not None:
                return span
    raise ProtocolError("malformed proof")
