"""Answers to other nodes' queries. Synchronous: a query and the time go in, a reply comes out."""

import socket
from collections.abc import Callable

from .._base.bencode import bencode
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

Closest = Callable[[bytes, socket.AddressFamily], list[Contact]]


class Server:
    def __init__(self, config: DhtConfig, token_secret: bytes, closest: Closest) -> None:
        self._closest = closest
        self._tokens = Tokens(token_secret)
        self._items = Expiring[bytes, object](config.max_items, config.item_lifetime)
        """Under each target, a `MutableItem` or the value of an immutable one."""
        self._torrents = Expiring[bytes, Expiring[Address, bool]](
            _MAX_TORRENTS, _PEER_LIFETIME_SECONDS
        )

    @property
    def item_count(self) -> int:
        return len(self._items)

    def expire(self, now: float) -> None:
        for table in (self._items, self._torrents):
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
                return self._nodes(read_bytes(arguments, b"target", ID_BYTES), arguments, source)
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

    def _nodes(self, target: bytes, arguments: Fields, source: Address) -> Fields:
        want = arguments.get(b"want")
        wanted = [f for name, f in krpc.WANTS.items() if isinstance(want, list) and name in want]
        return {
            krpc.nodes_key(family): krpc.pack_contacts(self._closest(target, family))
            for family in wanted or [source.family]
        }

    def _nodes_and_token(
        self, target: bytes, arguments: Fields, source: Address, now: float
    ) -> Fields:
        fields = self._nodes(target, arguments, source)
        fields[b"token"] = self._tokens.issue(source.host, now)
        return fields

    def _check_token(self, arguments: Fields, source: Address, now: float) -> None:
        if not self._tokens.accepts(read_bytes(arguments, b"token"), source.host, now):
            raise ProtocolError("bad token")

    def _get_peers(self, arguments: Fields, source: Address, now: float) -> Fields:
        info_hash = read_bytes(arguments, b"info_hash", ID_BYTES)
        fields = self._nodes_and_token(info_hash, arguments, source, now)
        torrent = self._torrents.get(info_hash, now)
        peers = torrent.keys(now) if torrent is not None else []
        if values := [peer.pack() for peer in peers if peer.family == source.family]:
            fields[b"values"] = values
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
        fields = self._nodes_and_token(target, arguments, source, now)
        if isinstance(item := self._items.get(target, now), MutableItem):
            known_seq = arguments.get(b"seq")
            if isinstance(known_seq, int) and known_seq >= item.seq:
                fields[b"seq"] = item.seq
            else:
                fields.update(item.fields())
        elif item is not None:
            fields[b"v"] = item
        return fields

    def _put(self, arguments: Fields, source: Address, now: float) -> None:
        self._check_token(arguments, source, now)
        if b"v" not in arguments:
            raise ProtocolError("missing v")
        if len(bencode(arguments[b"v"])) > MAX_ENCODED_BYTES:
            raise QueryError(krpc.VALUE_TOO_BIG, "value too big")
        if b"k" in arguments:
            self._put_mutable(arguments, now)
            return
        # A key and a salt can spell a bencoded value, whose hash is then the same target.
        target = immutable_target(arguments[b"v"])
        if not isinstance(self._items.get(target, now), MutableItem):
            self._items.put(target, arguments[b"v"], now)

    def _put_mutable(self, arguments: Fields, now: float) -> None:
        salt = read_bytes(arguments, b"salt") if b"salt" in arguments else b""
        if len(salt) > MAX_SALT_BYTES:
            raise QueryError(krpc.SALT_TOO_BIG, "salt too big")
        item = MutableItem.from_fields(arguments, salt)
        if not item.is_authentic():
            raise QueryError(krpc.BAD_SIGNATURE, "invalid signature")
        stored = self._items.get(item.target, now)
        if isinstance(stored, MutableItem):
            if b"cas" in arguments and read_int(arguments, b"cas", 0, MAX_SEQ) != stored.seq:
                raise QueryError(krpc.CAS_MISMATCH, "CAS mismatch")
            if item.seq < stored.seq:
                raise QueryError(krpc.SEQ_TOO_LOW, "old sequence number")
            if item.seq == stored.seq and item != stored:
                return  # Like libtorrent, acknowledge it and keep the first.
        self._items.put(item.target, item, now)
