"""Recoverable secp256k1 signatures, from whichever libraries this Python has wheels for.

coincurve is the fast way. Without it OpenSSL, through `cryptography`, does all that touches a
secret key. The `ecdsa` package only recovers public keys, since it does not run in constant time.
Both ways give the same bytes. A public key is x and y, and a signature r and s, each in 32 bytes.
"""

import functools
from contextlib import suppress
from typing import Protocol

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, utils

from .extras import is_installed


class Curve(Protocol):
    def public_key(self, secret: bytes) -> bytes:
        """ValueError if `secret` is not a key."""

    def sign(self, secret: bytes, digest: bytes) -> bytes:
        """By RFC 6979, with the lower s, and followed by v."""

    def recover(self, signature: bytes, digest: bytes) -> dict[int, bytes]:
        """The public key that would have signed, for each v that has one."""


class Coincurve:
    def __init__(self) -> None:
        import coincurve

        self._library = coincurve

    def public_key(self, secret: bytes) -> bytes:
        return bytes(self._library.PrivateKey(secret).public_key.format(compressed=False)[1:])

    def sign(self, secret: bytes, digest: bytes) -> bytes:
        return bytes(self._library.PrivateKey(secret).sign_recoverable(digest, hasher=None))

    def recover(self, signature: bytes, digest: bytes) -> dict[int, bytes]:
        found = {}
        for v in (0, 1):
            with suppress(ValueError):
                key = self._library.PublicKey.from_signature_and_message(
                    signature + bytes([v]), digest, hasher=None
                )
                found[v] = key.format(compressed=False)[1:]
        return found


class Portable:
    def __init__(self) -> None:
        import ecdsa

        self._library = ecdsa
        self._order = ecdsa.SECP256k1.order

    def _private_key(self, secret: bytes) -> ec.EllipticCurvePrivateKey:
        if not 0 < (number := int.from_bytes(secret)) < self._order:
            raise ValueError("the key is out of range")
        return ec.derive_private_key(number, ec.SECP256K1())

    def public_key(self, secret: bytes) -> bytes:
        point = self._private_key(secret).public_key().public_numbers()
        return point.x.to_bytes(32) + point.y.to_bytes(32)

    def sign(self, secret: bytes, digest: bytes) -> bytes:
        # SHA-256 names the hash that makes the nonce. The digest is signed as it is.
        scheme = ec.ECDSA(utils.Prehashed(hashes.SHA256()), deterministic_signing=True)
        r, s = utils.decode_dss_signature(self._private_key(secret).sign(digest, scheme))
        signature = r.to_bytes(32) + min(s, self._order - s).to_bytes(32)
        v_of_key = {key: v for v, key in self.recover(signature, digest).items()}
        return signature + bytes([v_of_key[self.public_key(secret)]])

    def recover(self, signature: bytes, digest: bytes) -> dict[int, bytes]:
        ecdsa = self._library
        if not all(0 < int.from_bytes(n) < self._order for n in (signature[:32], signature[32:])):
            return {}
        try:
            keys = ecdsa.VerifyingKey.from_public_key_recovery_with_digest(
                signature, digest, ecdsa.SECP256k1
            )
        except (ecdsa.numbertheory.Error, ecdsa.ecdsa.InvalidPointError, TypeError):
            return {}  # No point has this r, or a key is the point at infinity, whose x is None.
        return {v: key.to_string() for v, key in enumerate(keys)}


@functools.cache
def curve() -> Curve:
    return Coincurve() if is_installed("hub", "coincurve") else Portable()
