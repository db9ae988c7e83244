"""An old key's signed word that a new key takes its place."""

from typing import NamedTuple, Self

from .._base import ed25519
from ..errors import ProtocolError

SUCCESSION_BYTES = 192
MAX_CHAIN = 8
"""A peer that has missed more rotations than this must be told of the new key by hand."""

_PURPOSE = b"rendezvous succession v1"


class Succession(NamedTuple):
    old: bytes
    new: bytes
    signatures: bytes
    """By both keys, so that nobody can hand their name to a key that does not want it."""

    @classmethod
    def sign(cls, old: ed25519.KeyPair, new: ed25519.KeyPair) -> Self:
        subject = _PURPOSE + old.public + new.public
        return cls(old.public, new.public, old.sign(subject) + new.sign(subject))

    def is_authentic(self) -> bool:
        subject = _PURPOSE + self.old + self.new
        return (
            self.old != self.new
            and ed25519.verify(self.old, subject, self.signatures[:64])
            and ed25519.verify(self.new, subject, self.signatures[64:])
        )


def pack_successions(successions: tuple[Succession, ...]) -> bytes:
    return b"".join(b"".join(succession) for succession in successions)


def unpack_successions(packed: object, limit: int) -> tuple[Succession, ...]:
    """Their signatures are not checked yet."""
    if not isinstance(packed, bytes) or len(packed) % SUCCESSION_BYTES:
        raise ProtocolError("malformed successions")
    if len(packed) > limit * SUCCESSION_BYTES:
        raise ProtocolError("too many successions")
    items = (packed[at : at + SUCCESSION_BYTES] for at in range(0, len(packed), SUCCESSION_BYTES))
    return tuple(Succession(item[:32], item[32:64], item[64:]) for item in items)
