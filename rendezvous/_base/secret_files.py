"""Secrets in files, however an editor or a shell saved them."""

import os

from ..errors import ConfigError
from .checks import as_path
from .text import decode_file, marked_encoding, read_bounded

AROUND_A_SECRET = "\ufeff \t\r\n"
_MAX_SECRET_BYTES = 4096


def read_secret(path: str | os.PathLike[str]) -> str | bytes:
    """Return the secret in a file, as the command line reads it.

    Text loses its byte-order mark and the white space around it. Random bytes stay as they are.

    Raises:
        ConfigError: The file cannot be read, is over 4,096 bytes, or is text in an encoding that
            cannot be told.
    """
    path = as_path("the secret file", path)
    data = read_bounded(path, "secret file", _MAX_SECRET_BYTES)
    try:
        return decode_file(data, path).strip(AROUND_A_SECRET)
    except ConfigError:
        # Text in another encoding would silently be another secret. Random bytes are 37% ASCII.
        visible = data.translate(None, b"\0\r\n")
        if marked_encoding(data) or sum(32 <= n < 127 for n in visible) > 0.8 * len(visible):
            raise
        return data


def is_padded(secret: bytes) -> bool:
    """Whether it is text that `read_secret` would have trimmed."""
    try:
        text = secret.decode()
    except UnicodeDecodeError:
        return False
    return "\0" not in text and text != text.strip(AROUND_A_SECRET)
