"""TOML files as frozen dataclasses, with errors that name the file, the key and the cure."""

import dataclasses
import difflib
import re
import tomllib
import types
import typing
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, TypeVar

from ..errors import ConfigError
from .checks import Section, naming, read_float
from .text import decode_file, read_bounded

_Section = TypeVar("_Section", bound=Section)

MAX_FILE_BYTES = 1 << 18
_MAX_LINE_DOTS = 256


def read_toml(path: Path, what: str) -> dict[str, Any]:
    return parse_toml(decode_file(read_bounded(path, what, MAX_FILE_BYTES), path), str(path))


def parse_toml(text: str, source: str) -> dict[str, Any]:
    try:
        # tomllib's memory grows with the square of a dotted key's depth.
        if re.search(rf"(?:\.[^.\n,]*){{{_MAX_LINE_DOTS}}}", text):
            raise RecursionError
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except RecursionError:
        raise ConfigError(f"{source} nests too deeply; is it the right file?") from None
    except ValueError as error:
        raise ConfigError(f"{source} is not valid TOML: {error}") from None


def suggestion(word: str, known: Collection[str]) -> str:
    for nearest in difflib.get_close_matches(word, known, n=1):
        return f"did you mean {nearest!r}?"
    return f"use one of {', '.join(sorted(known))}"


def build(
    kind: type[_Section], table: object, where: str = "", elsewhere: Collection[str] = ()
) -> _Section:
    """Make a `Section`, and those inside it, from a table.

    `where` is the table's dotted name, and `elsewhere` holds keys that the caller reads itself.
    """
    if not isinstance(table, Mapping):
        raise ConfigError(f"{where} must be a table, as in [{where}]")
    prefix = f"{where}." if where else ""
    fields = {field.name: field for field in dataclasses.fields(kind)}
    values = {}
    for key, value in table.items():
        if key in fields:
            values[key] = _convert(fields[key], value, prefix + key)
        elif key not in elsewhere:
            raise ConfigError(
                f"unknown key {prefix}{key}; {suggestion(key, [*fields, *elsewhere])}"
            )
    for name, field in fields.items():
        required = field.default is field.default_factory is dataclasses.MISSING
        if required and name not in values:
            raise ConfigError(f"{prefix}{name} is missing; add it")
    try:
        return kind(**values)
    except ConfigError as error:
        raise ConfigError(f"{prefix}{error}") from None


def _convert(field: dataclasses.Field[Any], value: object, where: str) -> object:
    kind: object = field.type
    if isinstance(kind, type) and issubclass(kind, Section):
        return build(kind, value, where)
    item, *_ = typing.get_args(kind) or (None,)
    if isinstance(item, type) and issubclass(item, Section) and isinstance(value, list):
        return [build(item, each, f"{where}[{number}]") for number, each in enumerate(value, 1)]
    may_be_float = isinstance(kind, types.UnionType) and float in typing.get_args(kind)
    if isinstance(value, str) and (kind is float or may_be_float):
        with naming(where):
            return read_float(field, value)
    if isinstance(value, str) and kind is bytes:
        return value.encode()
    return value
