"""A signed batch as Plumtree carries it.

An envelope has exactly one valid encoding, so a relay cannot dress it up as a new one.
"""

import functools

from .. import cbor
from ..errors import ProtocolError
from ..history.batch import Batch, batch_fields, open_batch

_VERSION = 1
_SMALL_BYTES = 1024


def encode_envelope(batch: Batch) -> bytes:
    return cbor.encode([_VERSION, *batch_fields(batch)])


def open_envelope(topic_hash: bytes, content: bytes) -> Batch:
    return (_open_small if len(content) <= _SMALL_BYTES else _open)(topic_hash, content)


def _open(topic_hash: bytes, content: bytes) -> Batch:
    match cbor.decode(content):
        case [1, *fields] if encode_envelope(batch := open_batch(topic_hash, fields)) == content:
            return batch
    raise ProtocolError("the envelope is malformed, or not in its one encoding")


# Where one process runs many nodes, they all get the same envelopes at about the same time.
_open_small = functools.lru_cache(maxsize=256)(_open)
