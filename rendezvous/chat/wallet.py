"""Ethereum-style identities: a secp256k1 key, known by 20 bytes of its Keccak-256."""

import functools
import hmac
import re
from types import ModuleType

from Crypto.Hash import keccak

from .._base.extras import require
from ..errors import ConfigError

ADDRESS_BYTES = 20
SIGNATURE_BYTES = 65


@functools.cache
def _coincurve() -> ModuleType:
    require("hub", "coincurve")
    import coincurve

    return coincurve


def keccak256(data: bytes) -> bytes:
    return keccak.new(data=data, digest_bits=256).digest()


def parse_address(text: str) -> bytes:
    if not (match := re.fullmatch(r"(?:0x)?([0-9a-f]{40})", text.lower())):
        raise ConfigError("a wallet address is 0x and 40 hex digits")
    return bytes.fromhex(match[1])


def _address(uncompressed_key: bytes) -> bytes:
    return keccak256(uncompressed_key[1:])[-ADDRESS_BYTES:]


class Wallet:
    def __init__(self, secret: bytes) -> None:
        if len(secret) != 32:
            raise ConfigError("a wallet's key is 32 bytes")
        try:
            self._key = _coincurve().PrivateKey(secret)
        except ValueError:
            raise ConfigError("that is not a secp256k1 key") from None
        self.address_bytes = _address(self._key.public_key.format(compressed=False))

    def __repr__(self) -> str:
        return f"<Wallet {self.address}>"

    @property
    def address(self) -> str:
        """As a hub writes it: 0x, and lower-case hex."""
        return "0x" + self.address_bytes.hex()

    def sign(self, data: bytes) -> bytes:
        """r, s and v (0 or 1) over the Keccak-256 of `data`, with no Ethereum prefix."""
        return bytes(self._key.sign_recoverable(keccak256(data), hasher=None))


def signers(data: bytes, signature: bytes) -> list[bytes]:
    """The addresses that may have signed: by the stated v, and by the other, as wallets differ."""
    if len(signature) != SIGNATURE_BYTES or signature[-1] not in (0, 1, 27, 28):
        return []
    found, digest, stated = [], keccak256(data), signature[-1] % 27
    for v in (stated, 1 - stated):
        try:
            key = _coincurve().PublicKey.from_signature_and_message(
                signature[:-1] + bytes([v]), digest, hasher=None
            )
        except ValueError:
            continue
        found.append(_address(key.format(compressed=False)))
    return found


def is_signed_by(address: bytes, data: bytes, signature: bytes) -> bool:
    return sum(hmac.compare_digest(signer, address) for signer in signers(data, signature)) > 0
