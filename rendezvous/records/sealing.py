"""A record's encryption: sealed to a one-time key, which is sealed to the minute's key."""

import functools
from random import Random

from Crypto.Protocol import DH, HPKE

from .._base.ed25519 import KEY_BYTES, KeyPair
from ..errors import ProtocolError

# Constants of the ed25519-dalek-hpke crate, which the reference uses.
_INFO = b"arbitrary_info_bytes"
_AAD = b"arbitrary_seal_bytes"
_PREFIX = (32).to_bytes(8, "little")
_SEALED_SEED_BYTES = 88


def seal_value(record: bytes, sealing: KeyPair, random: Random) -> bytes:
    one_time = KeyPair(random.randbytes(KEY_BYTES))
    sealed = _seal(one_time, record)
    return len(sealed).to_bytes(4, "little") + sealed + _seal(sealing, one_time.seed)


# Opening takes milliseconds, and every poll of a slot returns the same value.
@functools.lru_cache(maxsize=512)
def open_value(value: bytes, sealing_seed: bytes) -> bytes:
    length = int.from_bytes(value[:4], "little")
    if len(value) != 4 + length + _SEALED_SEED_BYTES:
        raise ProtocolError("the value is not a sealed record")
    one_time_seed = _open(KeyPair(sealing_seed), value[4 + length :])
    return _open(KeyPair(one_time_seed), value[4 : 4 + length])


def _seal(recipient: KeyPair, plaintext: bytes) -> bytes:
    key = DH.import_x25519_public_key(recipient.x25519_public())
    cipher = HPKE.new(receiver_key=key, aead_id=HPKE.AEAD.CHACHA20_POLY1305, info=_INFO)
    return b"".join((_PREFIX, cipher.enc, cipher.seal(plaintext, _AAD)))


def _open(recipient: KeyPair, sealed: bytes) -> bytes:
    if not sealed.startswith(_PREFIX):
        raise ProtocolError("the value is not a sealed record")
    return hpke_open(recipient.x25519_secret(), sealed[8:40], sealed[40:], _INFO, _AAD)


def hpke_open(secret: bytes, encapsulated: bytes, sealed: bytes, info: bytes, aad: bytes) -> bytes:
    """RFC 9180's base mode with X25519-HKDF-SHA256, HKDF-SHA256 and ChaCha20-Poly1305."""
    key = DH.import_x25519_private_key(secret)
    try:
        cipher = HPKE.new(
            receiver_key=key, aead_id=HPKE.AEAD.CHACHA20_POLY1305, enc=encapsulated, info=info
        )
        return bytes(cipher.unseal(sealed, aad))
    except ValueError:
        raise ProtocolError("the value was sealed with another secret") from None
