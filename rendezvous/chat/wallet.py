"""A person's Ethereum-style identity."""

import re

from .._base.ethereum import address_of, keccak256
from .._base.secp256k1 import curve
from ..errors import ConfigError


def parse_address(text: str) -> bytes:
    if not (match := re.fullmatch(r"(?:0x)?([0-9a-f]{40})", text.lower())):
        raise ConfigError("a wallet address is 0x and 40 hex digits")
    return bytes.fromhex(match[1])


def parse_key(secret: str | bytes) -> bytes:
    """A secp256k1 secret key, from its bytes or its hex. The error never shows it."""
    if isinstance(secret, str):
        digits = re.fullmatch(r"(?:0x)?([0-9a-f]{64})", secret.strip().lower())
        secret = bytes.fromhex(digits[1] if digits else "")
    if len(secret) != 32:
        raise ConfigError("a secp256k1 key is 32 bytes, or 64 hex digits as text")
    return bytes(secret)


class Wallet:
    """An Ethereum-style key, with which a person signs requests to a hub's chats.

    Args:
        secret: The secp256k1 secret key, as 32 bytes or as hex with or without `0x`.

    Raises:
        ConfigError: `secret` is not such a key.

    Attributes:
        address_bytes: The wallet's address, as 20 bytes.
    """

    def __init__(self, secret: str | bytes) -> None:
        self._secret = parse_key(secret)
        try:
            self.address_bytes = address_of(curve().public_key(self._secret))
        except ValueError:
            raise ConfigError("that is not a secp256k1 key") from None

    def __repr__(self) -> str:
        return f"<Wallet {self.address}>"

    @property
    def address(self) -> str:
        """The wallet's address as a hub writes it, which is `0x` and lower-case hex."""
        return "0x" + self.address_bytes.hex()

    def sign(self, data: bytes) -> bytes:
        """Return r, s and v (0 or 1) over the Keccak-256 of `data`, with no Ethereum prefix."""
        return curve().sign(self._secret, keccak256(data))
