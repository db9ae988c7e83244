"""libp2p's PeerId, by which a wallet's request names the node that it is for."""

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from ..errors import ConfigError

_ALPHABET = "123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz"
_ED25519, _SECP256K1 = 1, 2


def _peer_id(key_type: int, key: bytes) -> str:
    """Base58 of the identity multihash of the key's protobuf."""
    protobuf = bytes([0x08, key_type, 0x12, len(key)]) + key
    number, text = int.from_bytes(bytes([len(protobuf)]) + protobuf), ""
    while number:
        number, digit = divmod(number, 58)
        text = _ALPHABET[digit] + text
    return _ALPHABET[0] + text  # The multihash's leading zero.


def ed25519_peer_id(public: bytes) -> str:
    return _peer_id(_ED25519, public)


def secp256k1_peer_id(secret: bytes) -> str:
    try:
        if len(secret) != 32:
            raise ValueError
        public = ec.derive_private_key(int.from_bytes(secret), ec.SECP256K1()).public_key()
    except ValueError:
        raise ConfigError("that is not a secp256k1 key; give its 64 hex digits") from None
    point = public.public_bytes(
        serialization.Encoding.X962, serialization.PublicFormat.CompressedPoint
    )
    return _peer_id(_SECP256K1, point)
