"""KRPC, Mainline's wire format: one bencoded dictionary per datagram (BEP 5).

What we write suits the strictest reader that we know, the Rust `mainline` crate: canonical
bencode, a 4-byte transaction id and a 4-byte version. What we read may have any transaction id.
"""

import functools
import socket
from collections.abc import Iterable
from typing import Any, NamedTuple

from .._base.bencode import bdecode, bencode
from ..errors import ProtocolError
from ..peers import Address
from .node_id import ID_BYTES

Fields = dict[bytes, Any]

CLIENT_VERSION = b"RV\x00\x01"
TRANSACTION_BYTES = 4
_MAX_TRANSACTION_BYTES = 32
_MAX_DEPTH = 32

WANTS = {b"n4": socket.AF_INET, b"n6": socket.AF_INET6}
"""BEP 32's names for the families whose nodes a query asks for."""

PROTOCOL_ERROR = 203
METHOD_UNKNOWN = 204
VALUE_TOO_BIG = 205
BAD_SIGNATURE = 206
SALT_TOO_BIG = 207
CAS_MISMATCH = 301
SEQ_TOO_LOW = 302


class Contact(NamedTuple):
    """A DHT node."""

    id: bytes
    address: Address


class QueryError(Exception):
    """A query that is answered with an error."""

    def __init__(self, code: int, text: str) -> None:
        super().__init__(text)
        self.code = code


def decode(datagram: bytes) -> Fields:
    """A message with a transaction id, and nothing else checked."""
    try:
        message = bdecode(datagram, max_depth=_MAX_DEPTH)
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise ProtocolError("malformed bencode") from error
    if not isinstance(message, dict) or len(read_bytes(message, b"t")) > _MAX_TRANSACTION_BYTES:
        raise ProtocolError("not a KRPC message")
    return message


def query(transaction: bytes, method: bytes, arguments: Fields, *, read_only: bool) -> bytes:
    message: Fields = {b"y": b"q", b"q": method, b"a": arguments}
    if read_only:
        message[b"ro"] = 1
    return _encode(transaction, message)


def response(transaction: bytes, fields: Fields, asker: Address) -> bytes:
    return _encode(transaction, {b"y": b"r", b"r": fields, b"ip": asker.pack()})


def error(transaction: bytes, failure: QueryError) -> bytes:
    return _encode(transaction, {b"y": b"e", b"e": [failure.code, str(failure).encode()]})


def _encode(transaction: bytes, message: Fields) -> bytes:
    message[b"t"] = transaction
    message[b"v"] = CLIENT_VERSION
    encoded: bytes = bencode(message)
    return encoded


def read_bytes(fields: Fields, key: bytes, size: int | None = None) -> bytes:
    value = fields.get(key)
    if not isinstance(value, bytes) or (size is not None and len(value) != size):
        raise ProtocolError(f"missing or malformed {key.decode()}")
    return value


def read_int(fields: Fields, key: bytes, low: int, high: int) -> int:
    value = fields.get(key)
    if not isinstance(value, int) or not low <= value <= high:
        raise ProtocolError(f"missing or malformed {key.decode()}")
    return value


def read_fields(message: Fields, key: bytes) -> Fields:
    """A query's arguments or a response's values, whose sender id is then known to be sound."""
    fields = message.get(key)
    if not isinstance(fields, dict):
        raise ProtocolError(f"missing or malformed {key.decode()}")
    read_bytes(fields, b"id", ID_BYTES)
    return fields


def nodes_key(family: socket.AddressFamily) -> bytes:
    return b"nodes6" if family == socket.AF_INET6 else b"nodes"


def pack_contacts(contacts: Iterable[Contact]) -> bytes:
    return b"".join(map(_pack_contact, contacts))


def read_contacts(fields: Fields, family: socket.AddressFamily) -> list[Contact]:
    key = nodes_key(family)
    if key not in fields:
        return []
    packed = read_bytes(fields, key)
    size = ID_BYTES + (18 if family == socket.AF_INET6 else 6)
    if len(packed) % size:
        raise ProtocolError("cut-off list of nodes")
    return [_unpack_contact(packed[at : at + size]) for at in range(0, len(packed), size)]


# The nodes around a target name each other, so the same few come up again and again.
@functools.lru_cache(maxsize=4096)
def _unpack_contact(packed: bytes) -> Contact:
    return Contact(packed[:ID_BYTES], Address.unpack(packed[ID_BYTES:]))


@functools.lru_cache(maxsize=4096)
def _pack_contact(contact: Contact) -> bytes:
    return contact.id + contact.address.pack()
