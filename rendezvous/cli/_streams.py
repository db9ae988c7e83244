"""Reads and writes the standard descriptors, with no buffer and no lock.

A thread left blocked on `sys.stdin` or `sys.stdout` would hang the exit. `os.read` and `os.write`
would pass through the code page of a Windows console, which garbles text. A raw file has neither
fault: on such a console Python makes it one that takes and gives UTF-8.
"""

import os
import select
import sys

_READ_BYTES = 1 << 16


def read_some(descriptor: int) -> bytes:
    with open(descriptor, "rb", buffering=0, closefd=False) as file:
        # None means that whoever shares the descriptor has made it non-blocking.
        while (data := file.read(_READ_BYTES)) is None:
            select.select([descriptor], [], [])
        return data


def write_all(descriptor: int, text: str, stream: object) -> None:
    """`stream` is Python's own for the descriptor, and says which encoding its reader expects."""
    with open(descriptor, "wb", buffering=0, closefd=False) as file:
        data = memoryview(text.encode(_encoding(stream), "backslashreplace"))
        while data:
            if (written := file.write(data)) is None:
                select.select([], [descriptor], [])
            data = data[written:]


def _encoding(stream: object) -> str:
    # For a pipe or a file Windows suggests a code page, in which we could not read it back.
    if sys.platform == "win32" and not os.environ.get("PYTHONIOENCODING"):
        return "utf-8"
    return getattr(stream, "encoding", "utf-8")
