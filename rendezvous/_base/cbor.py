"""CBOR from a peer: shallow, definite, with text keys and no tags."""

from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

import cbor2

from ..errors import ProtocolError

MAX_DEPTH = 8


def _refuse_tag(*_: object) -> NoReturn:
    raise ValueError("tags are not allowed")


class _NoTags(Mapping[int, Any]):
    """Left alone, cbor2 builds regular expressions, huge numbers and cycles out of tags."""

    def __getitem__(self, tag: int) -> Any:
        return _refuse_tag

    def __iter__(self) -> Iterator[int]:
        return iter(())

    def __len__(self) -> int:
        return 0


_NO_TAGS = _NoTags()


_HAS_OWN_CHECKS = hasattr(cbor2, "shareable_decoder")
"""True from cbor2 6 on. Intel Macs have wheels only of 5, which builds whatever it is sent."""
_BYTES, _TEXT, _ARRAY, _MAP, _TAG, _SIMPLE = range(2, 8)
"""Major types, from RFC 8949."""


def _head(data: bytes, at: int) -> tuple[int, int, int]:
    """The major type and the argument of the item at `at`, and where its content starts."""
    if at >= len(data):
        raise ValueError("it is cut short")
    major, argument = divmod(data[at], 32)
    if major == _TAG or argument > 27:
        raise ValueError("tags and indefinite lengths are not allowed")
    if argument < 24:
        return major, argument, at + 1
    end = at + 1 + (1 << (argument - 24))
    argument = int.from_bytes(data[at + 1 : end])
    if major == _SIMPLE and end == at + 2 and argument < 32:
        raise ValueError("a simple value under 32 takes one byte")
    return major, argument, end


def check_shape(data: bytes, at: int = 0, depth: int = 0) -> int:
    """Refuse with a ValueError what cbor2 6 is told to refuse. Returns where the item ends."""
    if depth > MAX_DEPTH:
        raise ValueError("it is too deep")
    major, argument, at = _head(data, at)
    if major in (_BYTES, _TEXT):
        at += argument
    elif major in (_ARRAY, _MAP):
        keys = set()
        for _ in range(argument):
            if major == _MAP:
                kind, length, start = _head(data, at)
                at = start + length
                if kind not in (_BYTES, _TEXT) or (key := (kind, data[start:at])) in keys:
                    raise ValueError("keys must be strings, and differ")
                keys.add(key)
            at = check_shape(data, at, depth + 1)
    if at > len(data):
        raise ValueError("it is cut short")
    return at


def encode(item: object) -> bytes:
    return cbor2.dumps(item)


def decode(data: bytes) -> object:
    """The first item in `data`. The caller bounds the length."""
    try:
        if not _HAS_OWN_CHECKS:
            return cbor2.loads(data[: check_shape(bytes(data))])
        return cbor2.loads(
            data,
            semantic_decoders=_NO_TAGS,
            max_depth=MAX_DEPTH,
            allow_indefinite=False,
            allow_duplicate_keys=False,
            strict_hashable_types=True,
        )
    except (cbor2.CBORError, ValueError) as error:
        raise ProtocolError("malformed CBOR") from error
