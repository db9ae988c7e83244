"""A person's Ethereum-style identity."""

import re

from .._base.ethereum import address_of, keccak256
from .._base.secp256k1 import curve
from ..errors import ConfigError


def parse_address(text: str) -> bytes:
    if not (match := re.fullmatch(r"(?:0x)?([0-9a-f]{40})", text.lower())):
        raise ConfigError("a wallet address is 0x and 40 hex digits")
    return bytes.fromhex(match[1])


class Wallet:
    def __init__(self, secret: bytes) -> None:
        if len(secret) != 32:
            raise ConfigError("a wallet's key is 32 bytes")
        try:
            self.address_bytes = address_of(curve().public_key(secret))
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
