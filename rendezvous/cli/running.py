"""Runs a command's coroutine until it ends or a signal asks it to."""

import signal
from collections.abc import Awaitable, Callable

import trio

from .._base.tasks import lone_error, open_background
from .output import Printer, open_printer


def run(command: Callable[[Printer], Awaitable[None]], *, as_json: bool = False) -> None:
    async def main() -> None:
        stop = trio.CancelScope()
        with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:

            async def watch() -> None:
                async for _ in signals:
                    stop.cancel()

            async with open_background() as nursery:
                nursery.start_soon(watch)
                with stop:
                    async with open_printer(as_json) as printer:
                        await command(printer)

    try:
        trio.run(main)
    except BaseExceptionGroup as group:  # A command's own nursery must not hide a known error.
        raise lone_error(group) from None
