"""Answers to other nodes' queries. Synchronous: a query and the time go in, a reply comes out."""

from collections.abc import Callable

from fastbencode import bencode

from ..errors import ProtocolError
from ..peers import Address
from . import krpc
from .items import (
    MAX_ENCODED_BYTES,
    MAX_SALT_BYTES,
    MAX_SEQ,
    MutableItem,
    immutable_target,
)
from .krpc import Contact, Fields, QueryError, read_bytes, read_int
from .node_id import ID_BYTES
from .settings import DhtConfig
from .storage import Expiring, Tokens

_MAX_TORRENTS = 1000
_MAX_PEERS_PER_TORRENT = 50
_PEER_LIFETIME_SECONDS = 1800.0


class Server:
    def __init__(
        self, config: DhtConfig, token_secret: bytes, closest: Callable[[bytes], list[Contact]]
    ) -> None:
        self._closest = closest
        self._tokens = Tokens(token_secret)
        self._mutable = Expiring[bytes, MutableItem](config.max_items, config.item_lifetime)
        self._immutable = Expiring[bytes, object](config.max_items, config.item_lifetime)
        self._torrents = Expiring[bytes, Expiring[Address, bool]](
            _MAX_TORRENTS, _PEER_LIFETIME_SECONDS
        )

    @property
    def item_count(self) -> int:
        return len(self._mutable) + len(self._immutable)

    def expire(self, now: float) -> None:
        for table in (self._mutable, self._immutable, self._torrents):
            table.expire(now)

    def answer(self, own_id: bytes, message: Fields, source: Address, now: float) -> bytes:
        try:
            arguments = krpc.read_fields(message, b"a")
            fields = self._handle(read_bytes(message, b"q"), arguments, source, now)
        except ProtocolError as error:
            return krpc.error(message[b"t"], QueryError(krpc.PROTOCOL_ERROR, str(error)))
        except QueryError as error:
            return krpc.error(message[b"t"], error)
        fields[b"id"] = own_id
        return krpc.response(message[b"t"], fields, source)

    def _handle(self, method: bytes, arguments: Fields, source: Address, now: float) -> Fields:
        match method:
            case b"get":
                return self._get(arguments, source, now)
            case b"get_peers":
                return self._get_peers(arguments, source, now)
            case b"find_node":
                return self._nodes(read_bytes(arguments, b"target", ID_BYTES), source)
            case b"put":
                self._put(arguments, source, now)
            case b"announce_peer":
                self._announce_peer(arguments, source, now)
            case b"ping":
                pass
            case _:
                raise QueryError(krpc.METHOD_UNKNOWN, "method unknown")
        # The `mainline` crate counts an acknowledgement only if it holds nothing but the id.
        return {}

    def _nodes(self, target: bytes, source: Address) -> Fields:
        return {krpc.nodes_key(source.family): krpc.pack_contacts(self._closest(target))}

    def _nodes_and_token(self, target: bytes, source: Address, now: float) -> Fields:
        fields = self._nodes(target, source)
        fields[b"token"] = self._tokens.issue(source.host, now)
        return fields

    def _check_token(self, arguments: Fields, source: Address, now: float) -> None:
        if not self._tokens.accepts(read_bytes(arguments, b"token"), source.host, now):
            raise ProtocolError("bad token")

    def _get_peers(self, arguments: Fields, source: Address, now: float) -> Fields:
        info_hash = read_bytes(arguments, b"info_hash", ID_BYTES)
        fields = self._nodes_and_token(info_hash, source, now)
        torrent = self._torrents.get(info_hash, now)
        if torrent is not None and (peers := torrent.keys(now)):
            fields[b"values"] = [peer.pack() for peer in peers]
        return fields

    def _announce_peer(self, arguments: Fields, source: Address, now: float) -> None:
        self._check_token(arguments, source, now)
        info_hash = read_bytes(arguments, b"info_hash", ID_BYTES)
        implied = arguments.get(b"implied_port", 0) != 0
        port = source.port if implied else read_int(arguments, b"port", 1, 65535)
        torrent = self._torrents.get(info_hash, now) or Expiring(
            _MAX_PEERS_PER_TORRENT, _PEER_LIFETIME_SECONDS
        )
        torrent.put(Address(source.host, port), True, now)
        self._torrents.put(info_hash, torrent, now)

    def _get(self, arguments: Fields, source: Address, now: float) -> Fields:
        target = read_bytes(arguments, b"target", ID_BYTES)
        fields = self._nodes_and_token(target, source, now)
        if (item := self._mutable.get(target, now)) is not None:
            known_seq = arguments.get(b"seq")
            if isinstance(known_seq, int) and known_seq >= item.seq:
                fields[b"seq"] = item.seq
            else:
                fields.update(item.fields())
        elif (value := self._immutable.get(target, now)) is not None:
            fields[b"v"] = value
        return fields

    def _put(self, arguments: Fields, source: Address, now: float) -> None:
        self._check_token(arguments, source, now)
        if b"v" not in arguments:
            raise ProtocolError("missing v")
        if len(bencode(arguments[b"v"])) > MAX_ENCODED_BYTES:
            raise QueryError(krpc.VALUE_TOO_BIG, "value too big")
        if b"k" in arguments:
            self._put_mutable(arguments, now)
        else:
            self._immutable.put(immutable_target(arguments[b"v"]), arguments[b"v"], now)

    def _put_mutable(self, arguments: Fields, now: float) -> None:
        salt = read_bytes(arguments, b"salt") if b"salt" in arguments else b""
        if len(salt) > MAX_SALT_BYTES:
            raise QueryError(krpc.SALT_TOO_BIG, "salt too big")
        item = MutableItem.from_fields(arguments, salt)
        if not item.is_authentic():
            raise QueryError(krpc.BAD_SIGNATURE, "invalid signature")
        stored = self._mutable.get(item.target, now)
        if stored is not None:
            if b"cas" in arguments and read_int(arguments, b"cas", 0, MAX_SEQ) != stored.seq:
                raise QueryError(krpc.CAS_MISMATCH, "CAS mismatch")
            if item.seq < stored.seq:
                raise QueryError(krpc.SEQ_TOO_LOW, "old sequence number")
            if item.seq == stored.seq and item != stored:
                return  # Like libtorrent, acknowledge it and keep the first.
        self._mutable.put(item.target, item, now)
