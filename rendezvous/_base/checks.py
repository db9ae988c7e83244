"""Validation for the sections of `Config`, driven by the types of their fields.

A `float` field is a duration in seconds, which may be given as a `timedelta` or as text. An `int`
field is a count. Both must be above zero unless the field was declared with a range.
"""

import dataclasses
import math
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar

from ..errors import ConfigError
from .durations import Duration, parse_duration

_Number = TypeVar("_Number", int, float)

_LARGEST = 1e13
"""Beyond any real size or duration, and well within what C and SQLite take as a number."""


def bounded(default: _Number, low: float, high: float = math.inf) -> _Number:
    """A field with its own inclusive range."""
    field: Any = dataclasses.field(default=default, metadata={"range": (low, high)})
    return field  # type: ignore[no-any-return]


def quantity(default: float, low: float, high: float) -> float:
    """A `float` field that is no duration, such as a share or a rate."""
    field: Any = dataclasses.field(default=default, metadata={"range": (low, high), "plain": True})
    return field  # type: ignore[no-any-return]


def read_float(field: dataclasses.Field[Any], text: str) -> float:
    """A number means the same in quotes as without them. Other text is a duration."""
    if re.fullmatch(r"\s*[+-]?[0-9]*\.?[0-9]+\s*", text):
        return float(text)
    try:
        return parse_duration(text)
    except ConfigError:
        if "plain" in field.metadata:
            raise ConfigError(f"{text!r} is not a number; write it like 0.01") from None
        raise


def seconds(default: float, low: float | None = None, high: float = math.inf) -> Duration:
    """A `Duration` field, with its own inclusive range if `low` is given."""
    field: Any = default if low is None else bounded(default, low, high)
    return field  # type: ignore[no-any-return]


@contextmanager
def naming(where: object) -> Iterator[None]:
    """Says which setting or file a parser's complaint is about."""
    try:
        yield
    except ConfigError as error:
        raise ConfigError(f"{where}: {error}") from None


def as_path(name: str, value: object) -> Path:
    text = os.fspath(value) if isinstance(value, str | os.PathLike) else None
    if not isinstance(text, str) or not text or "\0" in text:
        raise ConfigError(f"{name} must be a path, not {value!r}")
    try:
        return Path(text).expanduser()
    except RuntimeError:
        raise ConfigError(f"{name} names a home that does not exist; did you mean ~/...?") from None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Section:
    """A frozen group of settings that checks itself."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.type is float and isinstance(value, str | timedelta):
                with naming(field.name):
                    value = (
                        read_float(field, value)
                        if isinstance(value, str)
                        else value.total_seconds()
                    )
                object.__setattr__(self, field.name, value)
            if problem := _problem(field, value):
                raise ConfigError(f"{field.name} must be {problem}, not {value!r}")

    def _freeze(self, name: str) -> tuple[str, ...]:
        """Check that a field is a list of text, and make it a tuple."""
        value = getattr(self, name)
        is_list = isinstance(value, Iterable) and not isinstance(value, str | bytes)
        items = tuple(value) if is_list else ()
        if not is_list or not all(isinstance(item, str) for item in items):
            raise ConfigError(f'{name} must be a list of text, as in ["..."]')
        object.__setattr__(self, name, items)
        return items


def _problem(field: dataclasses.Field[Any], value: object) -> str | None:
    kind = field.type
    if kind is bool:
        return None if isinstance(value, bool) else "true or false"
    if isinstance(kind, type) and issubclass(kind, Section):
        return None if isinstance(value, kind) else f"a {kind.__name__}"
    if kind not in (int, float):
        return None
    noun = "a whole number" if kind is int else "a number"
    if isinstance(value, bool) or not isinstance(value, int if kind is int else (int, float)):
        return noun
    if value > _LARGEST:
        return f"at most {_LARGEST:g}"
    if "range" not in field.metadata:
        return None if value > 0 else f"{noun} above 0"
    low, high = field.metadata["range"]
    if low <= value <= high:
        return None
    return f"{noun} of {low:g} or more" if high == math.inf else f"{noun} from {low:g} to {high:g}"
