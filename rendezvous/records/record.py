"""A record's signed bytes: distributed-topic-tracker's layout, then our CBOR extension."""

from dataclasses import dataclass, replace

from .._base import cbor, ed25519
from ..errors import ConfigError, ProtocolError
from ..peers import ID_BYTES, Id, Peer

MAX_PEERS = 5
MAX_HASHES = 5
MAX_PAYLOAD_BYTES = 128
"""The most bytes of `Peer.payload` that a record carries."""
MAX_EXTENSION_BYTES = 392
"""What BEP 44's limit leaves after the fixed fields and the sealing."""

_VERSION = 1
_HEADER_BYTES = 32 + 8 + ID_BYTES
_LIST_BYTES = 5 * 32


@dataclass(frozen=True, slots=True)
class RecordContent:
    """What a member says about itself in a record."""

    publisher: Peer
    """The member that wrote the record, and how to reach it."""
    peers: tuple[Peer, ...] = ()
    """Up to five of its neighbours."""
    message_hashes: tuple[bytes, ...] = ()
    """Up to five 32-byte hashes of the last messages that it saw."""
    announced: bool = False
    """Whether the publisher also tells its own swarm of this record."""
    withdrawn: bool = False
    """Whether the publisher has left. Its neighbours may still be there, and its slot is free."""


@dataclass(frozen=True, slots=True)
class Record:
    """A member's note on the DHT of how to reach it, which has been opened and verified."""

    minute: int
    """The minute that it is for, which is the Unix time divided by 60."""
    slot: int
    """Which of that minute's places held it, counted from 0."""
    content: RecordContent
    """What its publisher says."""


def sign_record(
    keys: ed25519.KeyPair, topic_hash: bytes, minute: int, content: RecordContent
) -> bytes:
    if content.publisher.id != keys.public:
        raise ConfigError("a record's publisher must be the record store's own id")
    if len(content.publisher.payload) > MAX_PAYLOAD_BYTES:
        raise ConfigError(f"a record's payload holds at most {MAX_PAYLOAD_BYTES} bytes")
    peers = content.peers[:MAX_PEERS]
    body = b"".join(
        (
            topic_hash,
            minute.to_bytes(8, "little"),
            keys.public,
            _pack_list([peer.id for peer in peers]),
            _pack_list(list(content.message_hashes[-MAX_HASHES:])),
            _extension(content, peers),
        )
    )
    return body + keys.sign(body)


def verify_record(signed: bytes, topic_hash: bytes, minute: int) -> RecordContent:
    body, signature = signed[: -ed25519.SIGNATURE_BYTES], signed[-ed25519.SIGNATURE_BYTES :]
    if len(body) < _HEADER_BYTES + 2 * _LIST_BYTES:
        raise ProtocolError("the record is too short")
    if body[:32] != topic_hash:
        raise ProtocolError("the record is for another topic")
    if int.from_bytes(body[32:40], "little") != minute:
        raise ProtocolError("the record is for another minute")
    key, content = body[40:_HEADER_BYTES], body[_HEADER_BYTES:]
    if not ed25519.verify(key, body, signature):
        raise ProtocolError("the record's signature is wrong")
    peer_ids = _unpack_list(content[:_LIST_BYTES])
    hashes = _unpack_list(content[_LIST_BYTES : 2 * _LIST_BYTES])
    publisher, peers = Peer(Id(key)), [Peer(Id(peer_id)) for peer_id in peer_ids]
    announced, withdrawn, interop = False, False, True
    if extension := content[2 * _LIST_BYTES :]:
        match cbor.decode(extension):
            case {"v": 1, "r": [own, *routes], **rest}:
                payload = rest.get("p", b"")
                if not isinstance(payload, bytes):
                    raise ProtocolError("the record's payload is not bytes")
                announced, withdrawn, interop = (rest.get(flag) is True for flag in "awi")
                publisher = Peer.from_route(key, own, payload)
                peers[: len(routes)] = map(Peer.from_route, peer_ids, routes)
            case {"v": int(version)} if version > _VERSION:
                interop = False  # The fixed fields of a later version still name its peers.
            case _:
                raise ProtocolError("the record's extension is malformed")
    if interop:
        publisher, *peers = (replace(peer, interop=True) for peer in (publisher, *peers))
    return RecordContent(publisher, tuple(peers), tuple(hashes), announced, withdrawn)


def _extension(content: RecordContent, peers: tuple[Peer, ...]) -> bytes:
    """The publisher's route and payload always fit. Its neighbours' routes get what is left."""
    routes = [peer.route() for peer in (content.publisher, *peers)]
    fields: dict[str, object] = {"v": _VERSION, "r": routes}
    if content.publisher.payload:
        fields["p"] = content.publisher.payload
    if content.announced:
        fields["a"] = True
    if content.withdrawn:
        fields["w"] = True
    if content.publisher.interop:
        fields["i"] = True
    while len(encoded := cbor.encode(fields)) > MAX_EXTENSION_BYTES:
        routes.pop()
    return encoded


def _pack_list(items: list[bytes]) -> bytes:
    if any(len(item) != 32 for item in items):
        raise ConfigError("peer ids and message hashes in a record must be 32 bytes")
    return b"".join(items).ljust(_LIST_BYTES, b"\0")


def _unpack_list(packed: bytes) -> list[bytes]:
    items = (packed[at : at + 32] for at in range(0, _LIST_BYTES, 32))
    return [item for item in items if any(item)]
