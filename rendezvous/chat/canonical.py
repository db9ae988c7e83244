"""The string that a wallet signs for an HTTP request, after p2p-mes.

A query or a body becomes sorted pairs of text. That loses things: array order, JSON's types, and
the difference between `{"a.b": 1}` and `{"a": {"b": 1}}`. A server must therefore act on the
pairs alone, never on its own reading of the body. Two requests that share a signature then have
the same effect.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self
from urllib.parse import unquote_to_bytes

from ..errors import ProtocolError

MAX_BODY_BYTES = 1 << 20
_MAX_PAIRS = 1024
_MAX_KEY_BYTES = 256

Pair = tuple[bytes, bytes]


@dataclass(frozen=True)
class Fields:
    """All that a signature says of a query or a body."""

    pairs: tuple[Pair, ...]

    @classmethod
    def of_query(cls, query: bytes) -> Self:
        items = (item.replace(b"+", b" ").partition(b"=") for item in query.split(b"&") if item)
        return cls._of((unquote_to_bytes(key), unquote_to_bytes(value)) for key, _, value in items)

    @classmethod
    def of_body(cls, body: bytes, content_type: str) -> Self:
        if len(body) > MAX_BODY_BYTES:
            raise ProtocolError(f"a signed body holds at most {MAX_BODY_BYTES:,} bytes")
        media_type = content_type.partition(";")[0].strip().lower()
        if not body or media_type == "application/x-www-form-urlencoded":
            return cls.of_query(body)
        if media_type != "application/json":
            return cls(((b"raw", body.hex().encode()),))
        try:
            # Numbers stay as they were written, so no rounding can differ between languages.
            document = json.loads(
                body.decode(),
                parse_int=str,
                parse_float=str,
                parse_constant=_refuse,
                object_pairs_hook=_unique,
            )
            if not isinstance(document, dict):
                raise ValueError("it is not an object")
            return cls._of(_flatten(None, document))
        except (ValueError, RecursionError) as error:
            raise ProtocolError(f"the JSON body cannot be signed: {str(error)[:80]}") from None

    @classmethod
    def _of(cls, pairs: Iterator[Pair]) -> Self:
        taken = [pair for pair, _ in zip(pairs, range(_MAX_PAIRS + 1), strict=False)]
        if len(taken) > _MAX_PAIRS:
            raise ProtocolError(f"a signed query or body holds at most {_MAX_PAIRS} values")
        return cls(tuple(sorted(taken)))

    def canonical(self) -> str:
        return "&".join(f"{_escape(key)}={_escape(value)}" for key, value in self.pairs)

    def one(self, key: str) -> bytes | None:
        """The value of `key`. With several, the signature does not say which came first."""
        match self.all(key):
            case []:
                return None
            case [value]:
                return value
        raise ProtocolError(f"{key} is given more than once")

    def all(self, key: str) -> list[bytes]:
        """Sorted, not in the order that they were sent."""
        return [value for name, value in self.pairs if name == key.encode()]


def string_to_sign(
    method: str, path: str, query: Fields, body: Fields, timestamp_ms: int, node: str
) -> bytes:
    """`path` is as it stands in the request line, and `node` is the libp2p PeerId."""
    if not re.fullmatch(r"[!-~]+", method + path + node):
        raise ProtocolError("the method, path and node must be ASCII with no spaces")
    lines = (
        "p2p-mes-v1",
        f"METHOD:{method.upper()}",
        f"PATH:{path}",
        f"QUERY:{query.canonical()}",
        f"BODY:{body.canonical()}",
        f"TS:{timestamp_ms}",
        f"NODE:{node}",
    )
    return "\n".join(lines).encode()


_ESCAPES = [chr(n) if bytes([n]).isalnum() else f"%{n:02X}" for n in range(256)]


def _escape(data: bytes) -> str:
    return "".join(map(_ESCAPES.__getitem__, data))


def _refuse(constant: str) -> None:
    raise ValueError(f"{constant} is not JSON")


def _unique(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len(table := dict(pairs)) < len(pairs):
        raise ValueError("a key is repeated")
    return table


def _flatten(key: str | None, value: object) -> Iterator[Pair]:
    if len(key or "") > _MAX_KEY_BYTES:
        raise ValueError("a key is too long or too deep")
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _flatten(name if key is None else f"{key}.{name}", item)
    elif isinstance(value, list):
        for item in value:
            yield from _flatten(f"{key}[]", item)
    else:
        yield (
            (key or "").encode(),
            (value if isinstance(value, str) else json.dumps(value)).encode(),
        )
