"""BEP 44's signed mutable items."""

import hashlib
from dataclasses import dataclass
from typing import Any, Self

from .._base import ed25519
from .._base.bencode import bencode
from ..errors import ProtocolError
from .krpc import Fields, read_bytes, read_int

MAX_ENCODED_BYTES = 1000
MAX_VALUE_BYTES = MAX_ENCODED_BYTES - len("996:")
MAX_SALT_BYTES = 64
MAX_SEQ = 2**63 - 1


def mutable_target(key: bytes, salt: bytes) -> bytes:
    return hashlib.sha1(key + salt).digest()


def immutable_target(value: object) -> bytes:
    return hashlib.sha1(bencode(value)).digest()


def _signed_bytes(salt: bytes, seq: int, value: object) -> bytes:
    prefix = b"4:salt%d:%s" % (len(salt), salt) if salt else b""
    return b"%s3:seqi%de1:v%s" % (prefix, seq, bencode(value))


@dataclass(frozen=True, slots=True)
class MutableItem:
    key: bytes
    salt: bytes
    seq: int
    value: Any
    """Bytes in all that we write. Others may store any bencoded value with us."""
    signature: bytes

    @classmethod
    def sign(cls, keys: ed25519.KeyPair, salt: bytes, seq: int, value: bytes) -> Self:
        if len(value) > MAX_VALUE_BYTES or len(salt) > MAX_SALT_BYTES:
            raise ValueError(
                f"a DHT value holds {MAX_VALUE_BYTES} bytes and a salt {MAX_SALT_BYTES}"
            )
        return cls(keys.public, salt, seq, value, keys.sign(_signed_bytes(salt, seq, value)))

    @classmethod
    def from_fields(cls, fields: Fields, salt: bytes) -> Self:
        """Read a put's arguments or a get's reply. The signature is not checked yet."""
        if b"v" not in fields:
            raise ProtocolError("an item needs a value")
        return cls(
            read_bytes(fields, b"k", ed25519.KEY_BYTES),
            salt,
            read_int(fields, b"seq", 0, MAX_SEQ),
            fields[b"v"],
            read_bytes(fields, b"sig", ed25519.SIGNATURE_BYTES),
        )

    def fields(self) -> Fields:
        return {b"k": self.key, b"seq": self.seq, b"sig": self.signature, b"v": self.value}

    @property
    def target(self) -> bytes:
        return mutable_target(self.key, self.salt)

    def is_authentic(self) -> bool:
        signed = _signed_bytes(self.salt, self.seq, self.value)
        return ed25519.verify(self.key, signed, self.signature)
