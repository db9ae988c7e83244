"""Standard input as lines of bytes, however it was saved."""

import codecs
import contextlib
import os

import trio

from .._base.text import marked_encoding
from ..errors import ConfigError, RendezvousError
from ._streams import read_some
from .output import note

_MAX_MESSAGE_BYTES = 1 << 26
"""It only stops an endless input. The hub applies its topic's own limit."""


class LineSplitter:
    """Bytes pass through unchanged, unless a byte-order mark calls for recoding them as UTF-8."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._decoder: codecs.IncrementalDecoder | None = None
        self._started = False
        self._partial = b""
        self._overflowed = False

    def feed(self, data: bytes) -> list[bytes | None]:
        """The lines that `data` completes, None for one over the limit. Empty data is the end."""
        at_end = not data
        if not self._started:
            data, self._partial = self._partial + data, b""
            if len(data) < 4 and data[:1] in b"\xef\xfe\xff" and b"\n" not in data and not at_end:
                self._partial = data  # It may be the start of a mark.
                return []
            self._started = True
            if encoding := marked_encoding(data):
                self._decoder = codecs.getincrementaldecoder(encoding)("replace")
        if self._decoder is not None:
            data = self._decoder.decode(data, at_end).encode()
        *whole, self._partial = (self._partial + data).split(b"\n")
        if at_end and (self._partial or self._overflowed):
            whole.append(self._partial)
        lines: list[bytes | None] = []
        for line in whole:
            line = line.removesuffix(b"\r")
            lines.append(None if self._overflowed or len(line) > self._limit else line)
            self._overflowed = False
        if len(self._partial) > self._limit + 1:
            self._partial, self._overflowed = b"", True
        return lines


async def read_stdin() -> bytes:
    try:
        return await trio.to_thread.run_sync(read_some, 0, abandon_on_cancel=True)
    except OSError as error:
        raise RendezvousError(
            f"cannot read stdin ({error.strerror}); to run without it, use serve in place of join"
        ) from None


def read_message() -> bytes:
    """All of stdin. Text loses its byte-order mark and its last line end; other bytes stay."""
    if os.isatty(0):
        note(f"* type the message, and end it with {'Ctrl-Z' if os.name == 'nt' else 'Ctrl-D'}")
    data = bytearray()
    try:
        while len(data) <= _MAX_MESSAGE_BYTES and (piece := read_some(0)):
            data += piece
    except OSError as error:
        raise ConfigError(f"cannot read stdin ({error.strerror}); give TEXT instead") from None
    if len(data) > _MAX_MESSAGE_BYTES:
        raise ConfigError("stdin is too long for one message; split it")
    message = bytes(data)
    with contextlib.suppress(UnicodeDecodeError):
        text = message.decode(marked_encoding(message) or "utf-8")
        if "\0" not in text:
            message = text.removesuffix("\n").removesuffix("\r").encode()
    if not message:
        raise ConfigError("there is nothing to send; give TEXT, or pipe it to stdin")
    return message
