"""Ed25519 keys over libsodium, whose verification is strict: no weak keys, no malleability."""

import functools

from nacl import bindings
from nacl.exceptions import CryptoError

KEY_BYTES = 32
SIGNATURE_BYTES = 64


class KeyPair:
    """A signing key. Its repr shows the public half alone."""

    __slots__ = ("_secret", "public")

    def __init__(self, seed: bytes) -> None:
        self.public, self._secret = bindings.crypto_sign_seed_keypair(seed)

    def __repr__(self) -> str:
        return f"<KeyPair {self.public.hex()}>"

    @property
    def seed(self) -> bytes:
        return self._secret[:KEY_BYTES]

    def sign(self, data: bytes) -> bytes:
        return bindings.crypto_sign(data, self._secret)[:SIGNATURE_BYTES]

    def x25519_secret(self) -> bytes:
        return bindings.crypto_sign_ed25519_sk_to_curve25519(self._secret)

    def x25519_public(self) -> bytes:
        return bindings.crypto_sign_ed25519_pk_to_curve25519(self.public)


# One DHT item comes back from many nodes.
# Nothing that we verify is much over a kilobyte, so the cache stays small.
@functools.lru_cache(maxsize=512)
def verify(public: bytes, data: bytes, signature: bytes) -> bool:
    if len(public) != KEY_BYTES or len(signature) != SIGNATURE_BYTES:
        return False
    try:
        bindings.crypto_sign_open(signature + data, public)
    except CryptoError:
        return False
    return True


@functools.lru_cache(maxsize=4096)
def is_public_key(key: bytes) -> bool:
    return len(key) == KEY_BYTES and bindings.crypto_core_ed25519_is_valid_point(key)
