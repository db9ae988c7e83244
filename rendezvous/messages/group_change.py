"""A change to a wallets' group, as its admin signs it.

p2p-mes signs the chat, the target and the kind, so an old Add can be sent again for ever. Here the
admin signs a time as well, and for each target the latest time wins, with Remove winning a tie.
An operation in the original form has time zero: it still works, but cannot undo a Remove.
"""

import dataclasses
import enum
import functools
import struct
from dataclasses import dataclass
from typing import Protocol, Self

from blake3 import blake3

from .._base.ethereum import is_signed_by
from ..errors import ProtocolError

NONCE_BYTES = 16

_LAYOUT = struct.Struct(f">32s20sBQ65s{NONCE_BYTES}s")


class _Signer(Protocol):
    def sign(self, data: bytes) -> bytes: ...


def group_chat_id(admin: bytes, nonce: bytes) -> bytes:
    return blake3(b"p2p-mes:chat:group:v1:" + admin + nonce).digest()


class Kind(enum.IntEnum):
    ADD = 0
    REMOVE = 1
    CREATE = 2


@dataclass(frozen=True, slots=True)
class Operation:
    chat: bytes
    target: bytes
    """For a Create, the admin."""
    kind: Kind
    time_ms: int = 0
    signature: bytes = b""
    nonce: bytes = bytes(NONCE_BYTES)
    """For a Create, what the chat's id was made from."""

    def signed_bytes(self) -> bytes:
        time = self.time_ms.to_bytes(8) if self.time_ms else b""
        return self.chat + self.target + bytes([self.kind]) + time

    def signed_by(self, wallet: _Signer) -> Self:
        return dataclasses.replace(self, signature=wallet.sign(self.signed_bytes()))

    def encode(self) -> bytes:
        return _LAYOUT.pack(*dataclasses.astuple(self))

    @classmethod
    def decode(cls, payload: bytes) -> Self:
        try:
            chat, target, kind, time_ms, signature, nonce = _LAYOUT.unpack_from(payload)
            return cls(chat, target, Kind(kind), time_ms, signature, nonce)
        except (struct.error, ValueError):
            raise ProtocolError("malformed membership operation") from None


@functools.lru_cache(maxsize=8192)
def is_by(admin: bytes, operation: Operation) -> bool:
    return is_signed_by(admin, operation.signed_bytes(), operation.signature)


def founds_group(operation: Operation) -> bool:
    admin = operation.target
    is_its_id = group_chat_id(admin, operation.nonce) == operation.chat
    return operation.kind is Kind.CREATE and is_its_id and is_by(admin, operation)
