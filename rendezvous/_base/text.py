"""Text from files, from peers and from the system."""

import codecs
import errno
import os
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
_SOCKET_ERRORS = {
    errno.EADDRINUSE: "address already in use",
    errno.EADDRNOTAVAIL: "cannot assign requested address",
    errno.EAFNOSUPPORT: "address family not supported by protocol",
    errno.ECONNABORTED: "software caused connection abort",
    errno.ECONNREFUSED: "connection refused",
    errno.ECONNRESET: "connection reset by peer",
    errno.EHOSTDOWN: "host is down",
    errno.EHOSTUNREACH: "no route to host",
    errno.ENETDOWN: "network is down",
    errno.ENETRESET: "network dropped connection on reset",
    errno.ENETUNREACH: "network is unreachable",
    errno.ENOBUFS: "no buffer space available",
    errno.ENOTCONN: "transport endpoint is not connected",
    errno.ETIMEDOUT: "connection timed out",
}
"""Windows' C library has no words for socket errors, so every system gets those of Linux."""


def socket_error_text(error: OSError) -> str:
    """The cause alone. `error.strerror` will not do: trio and `socket` add the address to it."""
    if not error.errno:
        return str(error)
    text = _SOCKET_ERRORS.get(error.errno) or os.strerror(error.errno).lower()
    if text.startswith("unknown error"):
        return f"socket error {errno.errorcode.get(error.errno, error.errno)}"
    return text


def marked_encoding(start: bytes) -> str | None:
    """The codec that a byte-order mark calls for. It removes the mark."""
    return next((encoding for mark, encoding in _MARKS if start.startswith(mark)), None)


def without_mark(data: bytes) -> bytes:
    """Text with a byte-order mark becomes plain UTF-8. All else stays as it is."""
    encoding = marked_encoding(data)
    return data.decode(encoding, "replace").encode() if encoding else data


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
