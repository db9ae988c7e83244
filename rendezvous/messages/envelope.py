"""A signed batch as Plumtree carries it.

An envelope has exactly one valid encoding, so a relay cannot dress it up as a new one.
"""

from .._base import cbor
from ..errors import ProtocolError
from .batch import Batch, batch_fields, open_batch

_VERSION = 1


def encode_envelope(batch: Batch) -> bytes:
    return cbor.encode([_VERSION, *batch_fields(batch)])


def open_envelope(topic_hash: bytes, content: bytes) -> Batch:
    match cbor.decode(content):
        case [1, *fields] if encode_envelope(batch := open_batch(topic_hash, fields)) == content:
            return batch
    raise ProtocolError("the envelope is malformed, or not in its one encoding")
