"""Ethereum's addresses and signatures: a secp256k1 key is known by 20 bytes of its Keccak-256."""

import hmac

from Crypto.Hash import keccak

from .secp256k1 import curve

ADDRESS_BYTES = 20
SIGNATURE_BYTES = 65


def keccak256(data: bytes) -> bytes:
    return keccak.new(data=data, digest_bits=256).digest()


def address_of(public_key: bytes) -> bytes:
    return keccak256(public_key)[-ADDRESS_BYTES:]


def signers(data: bytes, signature: bytes) -> list[bytes]:
    """The addresses that may have signed: by the stated v, and by the other, as wallets differ."""
    if len(signature) != SIGNATURE_BYTES or signature[-1] not in (0, 1, 27, 28):
        return []
    keys, stated = curve().recover(signature[:-1], keccak256(data)), signature[-1] % 27
    return [address_of(keys[v]) for v in (stated, 1 - stated) if v in keys]


def is_signed_by(address: bytes, data: bytes, signature: bytes) -> bool:
    return sum(hmac.compare_digest(signer, address) for signer in signers(data, signature)) > 0
