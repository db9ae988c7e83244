"""What the commands print. Results go to stdout, and all else to stderr."""

import contextlib
import json
import logging
import os
import queue
import sys
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator

import trio

from .._base.tasks import Bell, open_background
from .._base.text import printable
from ..events import Event, JoinFailed, Lagged, Message, Missed, NeighborDown, NeighborUp, Status
from ..hub.shapes import event_fields
from ._streams import write_all
from .settings import LogConfig

_MAX_PENDING_BYTES = 1 << 18
_MAX_NOTES = 1024
_LAST_WRITE_SECONDS = 0.15


class OutputClosedError(Exception):
    pass


class _Notes:
    """Writes stderr from a thread, so that a reader which has stalled never stalls the node."""

    def __init__(self) -> None:
        self._queue = queue.Queue[str | threading.Event](_MAX_NOTES)
        self.as_json = False
        self.diverted: Callable[[str], object] | None = None
        self._thread: threading.Thread | None = None

    def put(self, item: str | threading.Event) -> None:
        if (show := self.diverted) is not None and isinstance(item, str):
            show(item.removeprefix("* ").removesuffix("\n"))
            return
        if self._thread is None:
            self._thread = threading.Thread(target=self._write_forever, daemon=True)
            self._thread.start()
        with contextlib.suppress(queue.Full):
            self._queue.put_nowait(item)

    def _write_forever(self) -> None:
        while True:
            if isinstance(item := self._queue.get(), threading.Event):
                item.set()
            else:
                with contextlib.suppress(OSError):
                    write_all(2, item, sys.stderr)


_notes = _Notes()


def note(text: str, level: str = "info") -> None:
    if _notes.as_json:
        text = json.dumps(
            {"time": round(time.time(), 3), "level": level, "text": text.removeprefix("* ")}
        )
    elif level != "info":
        text = f"{level}: {text}"
    _notes.put(printable(text) + "\n")


@contextlib.contextmanager
def divert_notes(show: Callable[[str], object]) -> Iterator[None]:
    """While a chat has the terminal, what is written past it would land in the input line."""
    _notes.diverted = show if os.isatty(2) else None
    try:
        yield
    finally:
        _notes.diverted = None


def finish_notes(seconds: float) -> None:
    _notes.put(written := threading.Event())
    written.wait(seconds)


class _NoteHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage(), record.levelname.lower())


def start_logging() -> None:
    logging.getLogger().addHandler(_NoteHandler())  # Libraries' warnings are made printable too.


def configure_logging(config: LogConfig) -> None:
    _notes.as_json = config.format == "json"
    logging.getLogger("rendezvous").setLevel(config.level.upper())


def write_out(text: str) -> None:
    try:
        write_all(1, text, sys.stdout)
    except OSError as error:
        raise OutputClosedError(
            f"cannot write to stdout ({error.strerror}); keep its reader open, or redirect it"
        ) from None


def short(id: bytes) -> str:
    return id.hex()[:8]


def _in_words(event: Event) -> str:
    """Empty for a change of members, which a large swarm has too many of."""
    match event:
        case Message(payload, author):
            return f"{short(author) or '?'}: {payload.decode(errors='backslashreplace')}"
        case NeighborUp(peer):
            return f"{short(peer)} is a neighbour"
        case NeighborDown(peer, reason):
            return f"{short(peer)} is no longer a neighbour: {reason}"
        case Missed(author, count):
            return f"missed {count} message(s) from {short(author)}"
        case Lagged(count):
            return f"{count} events were dropped because stdout was not read in time"
        case Status(_, detail) | JoinFailed(_, detail):
            return detail
    return ""


class Printer:
    """Writes from a thread, so that a slow reader of stdout never stalls the node."""

    def __init__(self, as_json: bool) -> None:
        self.as_json = as_json
        self._pending: list[str] = []
        self._unwritten = 0
        self._changed = Bell()

    async def result(self, text: str, event: str, /, **fields: object) -> None:
        line = json.dumps({"event": event, **fields}) if self.as_json else printable(text)
        while self._unwritten > _MAX_PENDING_BYTES:
            await self._changed.wait()
        self._pending.append(line + "\n")
        self._unwritten += len(line) + 1
        self._changed.ring()

    async def remark(self, text: str, event: str, /, **fields: object) -> None:
        """An event for a program, but only a side note for a person."""
        if self.as_json:
            await self.result(text, event, **fields)
        else:
            note(f"* {text}")

    async def listening(
        self,
        id: bytes,
        addrs: Iterable[object],
        iroh_addrs: Iterable[object] = (),
        hub: str | None = None,
    ) -> None:
        fields: dict[str, object] = {"id": id.hex(), "addrs": (texts := list(map(str, addrs)))}
        text = f"listening as {id.hex()} on {', '.join(texts)}"
        if iroh_texts := list(map(str, iroh_addrs)):
            text, fields["iroh_addrs"] = f"{text}; iroh on {', '.join(iroh_texts)}", iroh_texts
        if hub is not None:
            text, fields["hub"] = f"{text}; hub at {hub}", hub
        await self.remark(text, "listening", **fields)

    async def event(self, event: Event, topic: str, *, labelled: bool) -> None:
        if (fields := event_fields(event)) is not None:
            say = self.result if isinstance(event, Message) else self.remark
            words = "" if self.as_json else _in_words(event)
            text = f"[{topic}] {words}" if labelled and words else words
            if text or self.as_json:
                await say(text, str(fields.pop("event")), **fields, topic=topic)

    async def _write_forever(self) -> None:
        while True:
            while not self._pending:
                await self._changed.wait()
            text, self._pending = "".join(self._pending), []
            await trio.to_thread.run_sync(write_out, text, abandon_on_cancel=True)
            self._unwritten -= len(text)
            self._changed.ring()

    async def wait_written(self) -> None:
        while self._unwritten:
            await self._changed.wait()


@contextlib.asynccontextmanager
async def open_printer(as_json: bool) -> AsyncIterator[Printer]:
    printer = Printer(as_json)
    async with open_background() as nursery:
        nursery.start_soon(printer._write_forever)
        try:
            yield printer
            await printer.wait_written()
        finally:
            with trio.move_on_after(_LAST_WRITE_SECONDS, shield=True):
                await printer.wait_written()
