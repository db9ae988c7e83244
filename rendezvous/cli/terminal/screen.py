"""An input line with editing, and text that scrolls above it.

prompt_toolkit needs asyncio, so it has a thread of its own. Text reaches it only as pairs of a
style and a string, which it never parses.
"""

import asyncio
import contextlib
import queue
import threading
from collections.abc import AsyncIterator

import trio
from prompt_toolkit.application import Application
from prompt_toolkit.buffer import Buffer
from prompt_toolkit.filters import Condition
from prompt_toolkit.formatted_text import FormattedText
from prompt_toolkit.key_binding import KeyBindings, KeyPressEvent
from prompt_toolkit.layout import FormattedTextControl, HSplit, Layout, Window
from prompt_toolkit.output import Output, create_output
from prompt_toolkit.output.vt100 import Vt100_Output
from prompt_toolkit.widgets import TextArea

from ..._base.text import printable

Line = list[tuple[str, str]]
"""Pieces of a style and a text."""

_MAX_LINES = 256
"""That wait to be shown, and that wait to be sent."""
_CLOSE_SECONDS = 1.0


def terminal_output() -> Output:
    output = create_output()
    if isinstance(output, Vt100_Output):
        # Only menus need the cursor's place, and asking for it stalls where nothing answers.
        output.enable_cpr = False
    return output


class Screen:
    def __init__(self) -> None:
        self._shown = queue.Queue[Line](_MAX_LINES)
        self._typed = queue.Queue[str](_MAX_LINES)
        self._status = ""
        self._loop = asyncio.new_event_loop()
        self._changed = asyncio.Event()
        self._is_closing = False
        self._token = trio.lowlevel.current_trio_token()
        self.ended = trio.Event()
        """The user pressed Ctrl-C or Ctrl-D, or the terminal is gone."""
        self._input = TextArea(
            prompt=[("bold", "> ")],
            multiline=False,
            dont_extend_height=True,
            accept_handler=self._accept,
        )
        self._input.window.height = None  # It grows as a long line wraps.
        status = FormattedTextControl(lambda: [("ansibrightblack", self._status)])
        above = Window(status, wrap_lines=True, dont_extend_height=True)
        self._app = Application[None](
            Layout(HSplit([above, self._input])),
            key_bindings=self._keys(),
            erase_when_done=True,
            output=terminal_output(),
        )

    async def read(self) -> str:
        return await trio.to_thread.run_sync(self._typed.get, abandon_on_cancel=True)

    async def show(self, line: Line) -> None:
        """Waits while the terminal is behind."""
        if not self.show_nowait(line):
            await trio.to_thread.run_sync(self._shown.put, line, abandon_on_cancel=True)
            self._wake()

    def show_nowait(self, line: Line) -> bool:
        """For any thread. False if there is no room."""
        try:
            self._shown.put_nowait(line)
        except queue.Full:
            return False
        self._wake()
        return True

    def set_status(self, text: str) -> None:
        self._status = printable(text)
        self._wake()

    def _wake(self) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self._changed.set)

    def _accept(self, buffer: Buffer) -> bool:
        """True leaves the text in the input line."""
        if self._typed.full():
            return True
        self._typed.put_nowait(buffer.text)
        return False

    def _keys(self) -> KeyBindings:
        keys = KeyBindings()

        @keys.add("c-c")
        @keys.add("c-d", filter=Condition(lambda: not self._input.text))
        def end(_: KeyPressEvent) -> None:
            self._tell_ended()

        @keys.add("c-z")
        def suspend(event: KeyPressEvent) -> None:
            event.app.suspend_to_background()

        return keys

    def _tell_ended(self) -> None:
        with contextlib.suppress(trio.RunFinishedError):
            self._token.run_sync_soon(self.ended.set)

    async def _print_until_closed(self) -> None:
        while True:
            await self._changed.wait()
            self._changed.clear()
            is_last, pieces = self._is_closing, []
            for _ in range(self._shown.qsize()):
                pieces += [(style, printable(text)) for style, text in self._shown.get_nowait()]
                pieces.append(("", "\n"))
            if pieces:
                # `run_in_terminal` would leave raw mode, and echo whatever is typed meanwhile.
                self._app.renderer.erase()
                self._app.print_text(FormattedText(pieces))
            self._app.invalidate()
            if is_last:
                return self._app.exit()

    def _run(self) -> None:
        def start_printing() -> None:
            self._app.create_background_task(self._print_until_closed())

        running = self._app.run_async(
            start_printing, set_exception_handler=False, handle_sigint=False
        )
        try:
            with contextlib.closing(self._loop), contextlib.suppress(EOFError, OSError):
                self._loop.run_until_complete(running)
        finally:
            self._tell_ended()


@contextlib.asynccontextmanager
async def open_screen() -> AsyncIterator[Screen]:
    screen = Screen()
    (thread := threading.Thread(target=screen._run, name="screen", daemon=True)).start()
    try:
        yield screen
    finally:
        screen._is_closing = True
        screen._wake()
        with trio.CancelScope(shield=True):  # The thread gives the terminal back its modes.
            await trio.to_thread.run_sync(thread.join, _CLOSE_SECONDS)
