"""How each kind of host waits for the trio thread: asyncio, and a plain thread."""

import asyncio
import math
import time
from concurrent.futures import Future
from contextlib import suppress
from typing import TypeVar

from .thread import CalledOff, Held, Pending

_Result = TypeVar("_Result")

_SLICE_SECONDS = 0.1
"""On Windows, Ctrl-C is noticed only between waits."""


async def wait(pending: Pending[_Result]) -> _Result:
    try:
        await _until_done(pending.future)
    except asyncio.CancelledError:
        pending.cancel()
        raise
    return pending.future.result()


async def wait_opened(held: Held[_Result]) -> _Result:
    try:
        return await wait(held.opened)
    except BaseException:
        await wait_closed(held)
        raise


async def wait_closed(held: Held[_Result]) -> None:
    """A cancellation waits too, so that the last messages leave and no thread is left."""
    future, cancellation = held.close().future, None
    while not future.done():
        try:
            await _until_done(future)
        except asyncio.CancelledError as error:
            cancellation = error
    held.finish()
    if cancellation is not None:
        raise cancellation


async def _until_done(future: Future[_Result]) -> None:
    loop = asyncio.get_running_loop()
    done = loop.create_future()

    def wake() -> None:
        if not done.done():
            done.set_result(None)

    def wake_from_thread(_: object) -> None:
        with suppress(RuntimeError):  # The loop has closed.
            loop.call_soon_threadsafe(wake)

    future.add_done_callback(wake_from_thread)
    await done


def deadline_after(timeout: float | None) -> float:
    return math.inf if timeout is None else time.monotonic() + timeout


def block(pending: Pending[_Result], deadline: float = math.inf) -> _Result:
    """A call that ends just as its time runs out still gives its result."""
    future = pending.future
    try:
        while not future.done() and (left := deadline - time.monotonic()) > 0:
            with suppress(TimeoutError):
                future.exception(min(left, _SLICE_SECONDS))
    finally:
        if not future.done():
            pending.cancel()
    try:
        return future.result()
    except CalledOff:
        raise TimeoutError("the timeout ran out") from None


def block_opened(held: Held[_Result]) -> _Result:
    try:
        return block(held.opened)
    except BaseException:
        block_closed(held)
        raise


def block_closed(held: Held[_Result]) -> None:
    block(held.close())
    held.finish()
