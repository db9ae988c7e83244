"""BEP 42: a node on a public address must derive the first 21 bits of its id from it."""

import functools
from random import Random

from ..peers import Address, Reach, reach

ID_BYTES = 20

_MASKS = {4: bytes.fromhex("030f3fff"), 16: bytes.fromhex("0103070f1f3f7fff")}
_CASTAGNOLI = 0x82F63B78


@functools.cache
def _remainder(byte: int) -> int:
    for _ in range(8):
        byte = (byte >> 1) ^ (_CASTAGNOLI if byte & 1 else 0)
    return byte


def _crc32c(data: bytes) -> int:
    crc = 0xFFFFFFFF
    for byte in data:
        crc = (crc >> 8) ^ _remainder((crc ^ byte) & 0xFF)
    return crc ^ 0xFFFFFFFF


def _prefix(host: str, salt: int) -> int:
    ip = Address(host, 0).pack()[:-2]
    masked = bytearray(byte & mask for byte, mask in zip(ip, _MASKS[len(ip)], strict=False))
    masked[0] |= salt << 5
    return _crc32c(bytes(masked)) >> 11


def id_for(host: str, random: Random) -> bytes:
    """A new id that is valid at `host`."""
    tail = random.getrandbits(ID_BYTES * 8 - 21)
    return (_prefix(host, tail & 7) << (ID_BYTES * 8 - 21) | tail).to_bytes(ID_BYTES)


@functools.lru_cache(maxsize=8192)
def is_valid(node_id: bytes, host: str) -> bool:
    if reach(host) is not Reach.WORLD:
        return True
    return int.from_bytes(node_id[:3]) >> 3 == _prefix(host, node_id[-1] & 7)
