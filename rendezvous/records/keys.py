"""Every key that derives from a topic's name, its secret and the minute."""

import functools
import hashlib
import logging
import math
import unicodedata
from collections import Counter
from typing import NamedTuple, Protocol, runtime_checkable

from .._base.ed25519 import KEY_BYTES, KeyPair
from .._base.secret_files import is_padded
from ..errors import ConfigError

_WEAK_BITS = 56

_log = logging.getLogger(__name__)


def short_hash(*parts: bytes) -> bytes:
    """The protocol's one hash: the first half of SHA-512."""
    return hashlib.sha512(b"".join(parts)).digest()[:32]


@runtime_checkable
class SecretRotation(Protocol):
    """Turns a topic's secret into one secret per minute. Every member must use the same one."""

    def derive(self, topic_hash: bytes, minute: int, secret_hash: bytes) -> bytes:
        """Return 32 bytes, always the same for the same arguments.

        The hashes are of the topic's name and of its secret. `minute` is the Unix time divided by
        60, and may be hours from now.
        """


class DefaultSecretRotation:
    """The rotation that a topic uses unless `Config.secret_rotation` gives another."""

    def derive(self, topic_hash: bytes, minute: int, secret_hash: bytes) -> bytes:
        """Return the first 32 bytes of the SHA-512 of the three arguments."""
        # The one place where the minute is big-endian.
        return short_hash(topic_hash, minute.to_bytes(8, "big"), secret_hash)


class Slot(NamedTuple):
    """One BEP 44 item's address, with the key that may write it."""

    keys: KeyPair
    salt: bytes


class TopicKeys:
    def __init__(
        self, name: str | bytes, secret: str | bytes, rotation: SecretRotation | None = None
    ) -> None:
        self.name = _as_bytes(name, "topic name", "choose any name")
        self.topic_hash = short_hash(self.name)
        secret = _as_bytes(secret, "secret", "make one with `rendezvous secret`")
        if is_weak(secret):
            _log.warning(
                "the secret is weak, and anyone who knows the topic name can test guesses "
                "offline; make a strong one with `rendezvous secret`"
            )
        if is_padded(secret):
            _log.warning(
                "the secret has white space or a byte-order mark at an end, which counts here but "
                "not on the command line; read its file with rendezvous.read_secret(path)"
            )
        self._secret_hash = short_hash(secret)
        self.fingerprint = short_hash(b"fingerprint", self.topic_hash, self._secret_hash)
        self._rotation = rotation or DefaultSecretRotation()

    def with_secret(self, secret: str | bytes) -> "TopicKeys":
        return TopicKeys(self.name, secret, self._rotation)

    def minute_secret(self, minute: int) -> bytes:
        secret = self._rotation.derive(self.topic_hash, minute, self._secret_hash)
        if not isinstance(secret, bytes) or len(secret) != KEY_BYTES:
            raise ConfigError("SecretRotation.derive must return exactly 32 bytes")
        return secret

    def sealing_keys(self, minute: int) -> KeyPair:
        return _key_pair(self.minute_secret(minute))

    def slot(self, minute: int, index: int) -> Slot:
        if index == 0:
            base = self.topic_hash + minute.to_bytes(8, "little")
        else:
            base = b"rendezvous slot v1" + self.minute_secret(minute) + bytes([index])
        return Slot(_key_pair(short_hash(base)), short_hash(b"salt", base))


_key_pair = functools.lru_cache(maxsize=256)(KeyPair)


def _as_bytes(value: str | bytes, what: str, cure: str) -> bytes:
    if isinstance(value, str):
        value = unicodedata.normalize("NFC", value).encode("utf-8", "surrogateescape")
    if not isinstance(value, bytes | bytearray):
        raise ConfigError(f"the {what} must be text or bytes, not {type(value).__name__}; {cure}")
    if not value:
        raise ConfigError(f"the {what} is empty; {cure}")
    return bytes(value)


def is_weak(secret: bytes) -> bool:
    """Catches short and repetitive secrets. It cannot spot a known phrase."""
    bits = -sum(count * math.log2(count / len(secret)) for count in Counter(secret).values())
    return bits < _WEAK_BITS
