"""Text from files and from peers."""

import codecs
import unicodedata
from pathlib import Path

from ..errors import ConfigError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DIRECTION_CONTROLS = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def marked_encoding(start: bytes) -> str | None:
    """The codec that a byte-order mark calls for. It removes the mark."""
    return next((encoding for mark, encoding in _MARKS if start.startswith(mark)), None)


def read_bounded(path: Path, what: str, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise ConfigError(
            f"cannot read the {what} {path}: {error.strerror}; check the path"
        ) from None
    if len(data) > limit:
        raise ConfigError(f"the {what} {path} is over {limit:,} bytes; is it the right file?")
    return data


def decode_file(data: bytes, path: Path) -> str:
    """UTF-8, or whatever a byte-order mark declares. Other encodings are never guessed."""
    try:
        text = data.decode(marked_encoding(data) or "utf-8")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise ConfigError(f"{path} is not UTF-8 text; save it as UTF-8")
    return text


def printable(text: str) -> str:
    """One line that cannot move the cursor, recolour or reorder a terminal."""
    if text.isprintable():
        return text
    return "".join(
        ascii(character)[1:-1]
        if unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp")
        or character in _DIRECTION_CONTROLS
        else character
        for character in text
    )
