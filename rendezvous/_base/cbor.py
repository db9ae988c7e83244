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


def encode(item: object) -> bytes:
    return cbor2.dumps(item)


def decode(data: bytes) -> object:
    """The first item in `data`. The caller bounds the length."""
    try:
        return cbor2.loads(
            data,
            semantic_decoders=_NO_TAGS,
            max_depth=MAX_DEPTH,
            allow_indefinite=False,
            allow_duplicate_keys=False,
            strict_hashable_types=True,
        )
    except cbor2.CBORError as error:
        raise ProtocolError("malformed CBOR") from error
