"""The iroh binding under trio. All that touches its internals is here.

The binding is generated for asyncio, but asks only two things of a loop: a future to wait on, and
a way to finish that from a Rust thread. A trio task is given stand-ins for both. Any other caller
gets what it would have got, so an application may use iroh from asyncio at the same time.
"""

import ctypes
import functools
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any

import trio

from .._base.extras import install_command
from ..errors import LinkError, StartupError

INSTALL = install_command("iroh")
INTERNALS = ("_uniffi_get_event_loop", "_UniffiRustBufferBuilder", "_uniffi_set_future_result")


class _Future:
    def __init__(self) -> None:
        self._done = trio.Event()
        self._result: object = None

    def cancelled(self) -> bool:
        return False

    def set_result(self, result: object) -> None:
        self._result = result
        self._done.set()

    def __await__(self) -> Generator[Any, None, object]:
        yield from self._done.wait().__await__()
        return self._result


class _Loop:
    create_future = _Future

    def __init__(self) -> None:
        self._token = trio.lowlevel.current_trio_token()

    def call_soon_threadsafe(self, callback: Callable[..., object], *arguments: object) -> None:
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(callback, *arguments)


def _write(builder: Any, value: bytes) -> None:
    """The binding's own copies one byte at a time, at about 2 MB/s."""
    with builder._reserve(len(value)):
        if value:
            start = ctypes.addressof(builder.rbuf.data.contents) + builder.rbuf.len
            ctypes.memmove(start, bytes(value), len(value))


@functools.cache
def load() -> ModuleType:
    try:
        from iroh import iroh_ffi
    except ImportError as error:
        raise StartupError(f"relays and interop need iroh; {INSTALL}") from error
    except OSError as error:
        raise StartupError(f"iroh's library does not load ({error}); install it again") from error
    ffi: Any = iroh_ffi
    if not all(hasattr(ffi, name) for name in INTERNALS):
        raise StartupError(f"this version of iroh is not one that we support; {INSTALL}")
    usual_loop = ffi._uniffi_get_event_loop
    ffi._uniffi_get_event_loop = lambda: _Loop() if trio.lowlevel.in_trio_task() else usual_loop()
    ffi._UniffiRustBufferBuilder.write = _write
    return iroh_ffi


@contextmanager
def link_errors() -> Iterator[None]:
    """Turn the binding's errors into ours, without the words that a peer chose."""
    try:
        yield
    except load().IrohError as error:
        text = error.message().partition("closed by peer")
        raise LinkError("the connection closed" if text[1] else text[0][:120]) from None
