"""What members sign about who is here. Each word is a key, a signature, and a CBOR body.

An entry is a member's own word of itself. A suspicion is a neighbour's word that the author of one
entry has gone. A call asks a member to dial the caller.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from blake3 import blake3

from .._base import cbor, ed25519
from ..errors import ConfigError, ProtocolError
from ..events import Member
from ..identity.names import is_name
from ..peers import ID_BYTES, Id, Peer

MAX_METADATA_BYTES = 512
MAX_VERSION = 2**63 - 1
TOKEN_BYTES = 8

_HEAD_BYTES = ID_BYTES + ed25519.SIGNATURE_BYTES
_MAX_WORD_BYTES = 2048
"""Room for the fullest metadata, in its shortest keys, with a name and a route."""


@dataclass(frozen=True, slots=True, eq=False)
class Entry:
    signed: bytes
    token: bytes
    """The start of its hash, by which neighbours compare their lists."""
    version: int
    """Its author's clock in ms, or more. The highest counts."""
    started: int
    """The first version since its author opened the topic."""
    member: Member
    peer: Peer
    has_left: bool


class Call(NamedTuple):
    caller: Peer
    target: bytes
    time_ms: int


def check_metadata(metadata: object) -> dict[str, str]:
    if not isinstance(metadata, Mapping) or not all(
        isinstance(text, str) for item in metadata.items() for text in item
    ):
        raise ConfigError('metadata must map text to text, as in {"gpu": "a100"}')
    try:
        size = sum(len(key.encode()) + len(value.encode()) for key, value in metadata.items())
    except UnicodeEncodeError:
        raise ConfigError("metadata must be valid Unicode text") from None
    if size > MAX_METADATA_BYTES:
        raise ConfigError(f"metadata holds {MAX_METADATA_BYTES} bytes in all, not {size:,}")
    return dict(metadata)


def sign_entry(
    keys: ed25519.KeyPair,
    topic_hash: bytes,
    version: int,
    started: int,
    member: Member,
    peer: Peer | None,
) -> Entry:
    """With no `peer`, it says that we have left."""
    body = [version, version - started, member.name, dict(member.metadata), peer and peer.route()]
    return open_entry(topic_hash, _sign(keys, b"entry", topic_hash, body))


# The same entry comes from several neighbours, and in the simulator to every node.
@functools.lru_cache(maxsize=2048)
def open_entry(topic_hash: bytes, signed: bytes) -> Entry:
    id, body = _open(b"entry", topic_hash, signed)
    match body:
        case [int(version), int(age), str() | None as name, dict(metadata), route, *_] if (
            0 <= age <= version <= MAX_VERSION
        ):
            try:
                member = Member(id, name if is_name(name) else None, check_metadata(metadata))
            except ConfigError:
                raise ProtocolError("a member's metadata is malformed") from None
            peer = Peer(id) if route is None else Peer.from_route(id, route)
            token = blake3(signed).digest(TOKEN_BYTES)
            return Entry(signed, token, version, version - age, member, peer, route is None)
    raise ProtocolError("a member's entry is malformed")


def sign_suspicion(keys: ed25519.KeyPair, topic_hash: bytes, entry: Entry) -> bytes:
    return _sign(keys, b"suspicion", topic_hash, entry.token)


def open_suspicion(topic_hash: bytes, signed: bytes, entry: Entry) -> Id:
    """Returns the accuser."""
    accuser, token = _open(b"suspicion", topic_hash, signed)
    if token != entry.token:
        raise ProtocolError("a suspicion is of another entry")
    return accuser


def sign_call(keys: ed25519.KeyPair, topic_hash: bytes, call: Call) -> bytes:
    return _sign(keys, b"call", topic_hash, [call.target, call.time_ms, call.caller.route()])


def open_call(topic_hash: bytes, signed: bytes) -> Call:
    caller, body = _open(b"call", topic_hash, signed)
    match body:
        case [bytes(target), int(time_ms), route, *_] if len(target) == ID_BYTES:
            return Call(Peer.from_route(caller, route), target, time_ms)
    raise ProtocolError("a call is malformed")


def _subject(purpose: bytes, topic_hash: bytes, body: bytes) -> bytes:
    return b"rendezvous %s v1%s%s" % (purpose, topic_hash, body)


def _sign(keys: ed25519.KeyPair, purpose: bytes, topic_hash: bytes, item: object) -> bytes:
    body = cbor.encode(item)
    return keys.public + keys.sign(_subject(purpose, topic_hash, body)) + body


def _open(purpose: bytes, topic_hash: bytes, signed: bytes) -> tuple[Id, object]:
    key, signature, body = signed[:ID_BYTES], signed[ID_BYTES:_HEAD_BYTES], signed[_HEAD_BYTES:]
    if len(signed) > _MAX_WORD_BYTES or not ed25519.verify(
        key, _subject(purpose, topic_hash, body), signature
    ):
        raise ProtocolError(f"the signature of a member's {purpose.decode()} is wrong")
    return Id(key), cbor.decode(body)
