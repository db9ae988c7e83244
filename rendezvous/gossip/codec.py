"""iroh-gossip's encoding of its messages: postcard, with LEB128 integers and no field tags."""

from typing import assert_never

from .._base import ed25519
from ..errors import ProtocolError
from .messages import (
    Disconnect,
    ForwardJoin,
    Gossip,
    GossipMessage,
    Graft,
    IHave,
    Join,
    Neighbor,
    PeerInfo,
    Prune,
    Shuffle,
    ShuffleReply,
)

MAX_PEER_DATA_BYTES = 256
MAX_PEERS = 13
MAX_IHAVE_ENTRIES = 116
"""With these, no frame that we write or relay reaches the 4,096 bytes that a Rust peer refuses."""

_ID_BYTES = 32
_U16 = 0xFFFF
_U32 = 0xFFFFFFFF
_SMALL = [bytes([number]) for number in range(0x80)]


def varint(number: int) -> bytes:
    if number < 0x80:
        return _SMALL[number]
    return bytes([number & 0x7F | 0x80]) + varint(number >> 7)


def _data(data: bytes | None) -> bytes:
    return b"\0" if data is None else b"\1" + varint(len(data)) + data


def _peer(peer: PeerInfo) -> bytes:
    return peer.id + _data(peer.data)


def _peers(peers: tuple[PeerInfo, ...]) -> bytes:
    return varint(len(peers)) + b"".join(map(_peer, peers))


def encode(message: GossipMessage) -> bytes:
    match message:
        case Gossip():
            scope = b"\1" if message.round is None else b"\0" + varint(message.round)
            content = message.content
            return b"".join((b"\1\0", message.id, varint(len(content)), content, scope))
        case IHave(entries):
            listed = b"".join([id + varint(round) for id, round in entries])
            return b"\1\3" + varint(len(entries)) + listed
        case Prune():
            return b"\1\1"
        case Graft(id, round):
            return b"\1\2" + (b"\0" if id is None else b"\1" + id) + varint(round)
        case Join(data):
            return b"\0\0" + _data(data)
        case ForwardJoin(peer, ttl):
            return b"\0\1" + _peer(peer) + varint(ttl)
        case Shuffle(origin, peers, ttl):
            return b"\0\2" + origin + _peers(peers) + varint(ttl)
        case ShuffleReply(peers):
            return b"\0\3" + _peers(peers)
        case Neighbor(high_priority, data):
            return b"\0\4" + (b"\0" if high_priority else b"\1") + _data(data)
        case Disconnect(alive):
            return b"\0\5" + bytes([alive, 0])
    assert_never(message)


class Reader:
    """Postcard's primitive types, read in order from one buffer."""

    __slots__ = ("_at", "_buffer")

    def __init__(self, buffer: bytes, at: int = 0) -> None:
        self._buffer = buffer
        self._at = at

    def take(self, count: int) -> bytes:
        start = self._at
        self._at = start + count
        if self._at > len(self._buffer):
            raise ProtocolError("cut-off gossip message")
        return self._buffer[start : self._at]

    def number(self, limit: int) -> int:
        value = shift = 0
        try:
            if (first := self._buffer[self._at]) < 0x80 and first <= limit:  # Most are this short.
                self._at += 1
                return first
            while shift <= limit.bit_length():
                byte = self._buffer[self._at]
                self._at += 1
                value |= (byte & 0x7F) << shift
                if byte < 0x80:
                    if value <= limit:
                        return value
                    break
                shift += 7
        except IndexError:
            raise ProtocolError("cut-off gossip message") from None
        raise ProtocolError("number out of range in a gossip message")

    def rest(self) -> bytes:
        return self.take(len(self._buffer) - self._at)

    def flag(self) -> bool:
        return self.number(1) == 1


def _read_data(reader: Reader) -> bytes | None:
    data = reader.take(reader.number(_U32)) if reader.flag() else None
    return data if data is not None and len(data) <= MAX_PEER_DATA_BYTES else None


def _read_key(reader: Reader) -> bytes:
    key = reader.take(_ID_BYTES)
    if not ed25519.is_public_key(key):  # Relayed, it would make a Rust peer drop our stream.
        raise ProtocolError("a peer id is not an Ed25519 key")
    return key


def _read_peer(reader: Reader) -> PeerInfo:
    return PeerInfo(_read_key(reader), _read_data(reader))


def _read_peers(reader: Reader) -> tuple[PeerInfo, ...]:
    return tuple([_read_peer(reader) for _ in range(reader.number(128))][:MAX_PEERS])


def decode(body: bytes, at: int = 0) -> GossipMessage:
    """Read the message that starts at `at`. Bytes after it are ignored, as postcard does."""
    reader = Reader(body, at)
    match reader.take(2):
        case b"\1\0":
            id, content = reader.take(_ID_BYTES), reader.take(reader.number(_U32))
            return Gossip(id, content, None if reader.flag() else reader.number(_U16))
        case b"\1\3":
            count = reader.number(4096)
            return IHave(
                tuple([(reader.take(_ID_BYTES), reader.number(_U16)) for _ in range(count)])
            )
        case b"\1\1":
            return Prune()
        case b"\1\2":
            return Graft(reader.take(_ID_BYTES) if reader.flag() else None, reader.number(_U16))
        case b"\0\0":
            return Join(_read_data(reader))
        case b"\0\1":
            return ForwardJoin(_read_peer(reader), reader.number(_U16))
        case b"\0\2":
            return Shuffle(_read_key(reader), _read_peers(reader), reader.number(_U16))
        case b"\0\3":
            return ShuffleReply(_read_peers(reader))
        case b"\0\4":
            return Neighbor(not reader.flag(), _read_data(reader))
        case b"\0\5":
            alive, _obsolete = reader.flag(), reader.flag()
            return Disconnect(alive)
    raise ProtocolError("unknown gossip message")
