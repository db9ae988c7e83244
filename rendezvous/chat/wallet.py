"""Ethereum-style identities: a secp256k1 key, known by 20 bytes of its Keccak-256."""

import hmac
import re

from Crypto.Hash import keccak

from ..errors import ConfigError
from ._secp256k1 import curve

ADDRESS_BYTES = 20
SIGNATURE_BYTES = 65


def keccak256(data: bytes) -> bytes:
    return keccak.new(data=data, digest_bits=256).digest()


def parse_address(text: str) -> bytes:
    if not (match := re.fullmatch(r"(?:0x)?([0-9a-f]{40})", text.lower())):
        raise ConfigError("a wallet address is 0x and 40 hex digits")
    return bytes.fromhex(match[1])


def _address(public_key: bytes) -> bytes:
    return keccak256(public_key)[-ADDRESS_BYTES:]


class Wallet:
    def __init__(self, secret: bytes) -> None:
        if len(secret) != 32:
            raise ConfigError("a wallet's key is 32 bytes")
        try:
            self.address_bytes = _address(curve().public_key(secret))
        except ValueError:
            raise ConfigError("that is not a secp256k1 key") from None
        self._secret = bytes(secret)

    def __repr__(self) -> str:
        return f"<Wallet {self.address}>"

    @property
    def address(self) -> str:
        """As a hub writes it: 0x, and lower-case hex."""
        return "0x" + self.address_bytes.hex()

    def sign(self, data: bytes) -> bytes:
        """r, s and v (0 or 1) over the Keccak-256 of `data`, with no Ethereum prefix."""
        return curve().sign(self._secret, keccak256(data))


def signers(data: bytes, signature: bytes) -> list[bytes]:
    """The addresses that may have signed: by the stated v, and by the other, as wallets differ."""
    if len(signature) != SIGNATURE_BYTES or signature[-1] not in (0, 1, 27, 28):
        return []
    keys, stated = curve().recover(signature[:-1], keccak256(data)), signature[-1] % 27
    return [_address(keys[v]) for v in (stated, 1 - stated) if v in keys]


def is_signed_by(address: bytes, data: bytes, signature: bytes) -> bool:
    return sum(hmac.compare_digest(signer, address) for signer in signers(data, signature)) > 0
