"""A private set intersection: which of the asker's marks does the answerer hold too?

A mark is a secret value that stands for a topic. This is the blinded Diffie-Hellman exchange
known as 2HashDH, composed of libsodium's operations on the Ed25519 group:

    asker                                      answerer, with a secret scalar k
    r * point(mark), with a new r each    ->
                                          <-   k times each of those, and for each of its own
                                               marks a tag: a hash of the mark and k * point(mark)

The asker divides by r, and so can make the tags of the marks that it asked about, and of no
other. The answerer sees only random points. Neither can test a guess offline. Both frames are
padded to one size, and each answer has a new salt, so that their bytes do not count the marks.
"""

import hashlib
from collections.abc import Sequence
from random import Random
from typing import NamedTuple, Self

from nacl import bindings
from nacl.exceptions import CryptoError

from ..errors import ProtocolError

POINTS = 125
"""A question then fits the 4,096 bytes that any link takes."""
TAGS = 2048
"""Enough for 1,000 topics that are each changing their secret."""

_MINUTE_BYTES = 8
_POINT_BYTES = 32
_SALT_BYTES = 16
_TAG_BYTES = 8


class Question(NamedTuple):
    minute: int
    points: Sequence[bytes]

    def encode(self) -> bytes:
        return self.minute.to_bytes(_MINUTE_BYTES) + b"".join(self.points)

    @classmethod
    def decode(cls, body: bytes) -> Self:
        if len(body) != _MINUTE_BYTES + POINTS * _POINT_BYTES:
            raise ProtocolError("malformed question")
        return cls(int.from_bytes(body[:_MINUTE_BYTES]), _cut(body[_MINUTE_BYTES:], _POINT_BYTES))


class Answer(NamedTuple):
    salt: bytes
    points: Sequence[bytes]
    tags: frozenset[bytes]

    def encode(self) -> bytes:
        return b"".join([self.salt, *self.points, *sorted(self.tags)])

    @classmethod
    def decode(cls, body: bytes) -> Self:
        tags_at = _SALT_BYTES + POINTS * _POINT_BYTES
        if len(body) != tags_at + TAGS * _TAG_BYTES:
            raise ProtocolError("malformed answer")
        points = _cut(body[_SALT_BYTES:tags_at], _POINT_BYTES)
        return cls(body[:_SALT_BYTES], points, frozenset(_cut(body[tags_at:], _TAG_BYTES)))


def new_scalar(random: Random) -> bytes:
    return bindings.crypto_core_ed25519_scalar_reduce(random.randbytes(64))


def random_point(random: Random) -> bytes:
    return bindings.crypto_scalarmult_ed25519_base_noclamp(new_scalar(random))


def multiply(scalar: bytes, point: bytes) -> bytes:
    """libsodium refuses a point that is outside the group of prime order."""
    try:
        return bindings.crypto_scalarmult_ed25519_noclamp(scalar, point)
    except CryptoError:
        raise ProtocolError("a point is not in the group") from None


def blind(scalar: bytes, mark: bytes) -> bytes:
    return multiply(scalar, bindings.crypto_core_ed25519_from_uniform(mark))


def has_mark(answer: Answer, binding: bytes, index: int, mark: bytes, scalar: bytes) -> bool:
    """Whether the answerer holds the mark that we blinded with `scalar` and put at `index`."""
    product = multiply(bindings.crypto_core_ed25519_scalar_invert(scalar), answer.points[index])
    return _tag(binding, answer.salt, mark, product) in answer.tags


def make_answer(
    binding: bytes, points: Sequence[bytes], products: dict[bytes, bytes], random: Random
) -> Answer:
    """`points` are the question's and `products` are by our own marks, all times our scalar."""
    salt = random.randbytes(_SALT_BYTES)
    tags = {_tag(binding, salt, mark, product) for mark, product in products.items()}
    while len(tags) < TAGS:
        tags.update(_cut(random.randbytes((TAGS - len(tags)) * _TAG_BYTES), _TAG_BYTES))
    return Answer(salt, points, frozenset(tags))


def _tag(binding: bytes, salt: bytes, mark: bytes, product: bytes) -> bytes:
    subject = b"rendezvous tag v1" + binding + salt + mark + product
    return hashlib.sha256(subject).digest()[:_TAG_BYTES]


def _cut(data: bytes, size: int) -> list[bytes]:
    return [data[start : start + size] for start in range(0, len(data), size)]
