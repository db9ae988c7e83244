"""One topic's events as server-sent events, for many clients.

Each event is encoded once, and no client can hold up another. With history on, messages go out in
the order of the log, so that the last id which a client saw says exactly what it has missed.
"""

import json
import logging
from collections.abc import AsyncGenerator
from typing import NoReturn

import trio

from .._base.database import DatabaseError
from ..events import Lagged, Message
from ..history.log import MessageLog
from ..messages.kinds import Scope
from ..swarm.feed import Feed, Reader
from ..topic import Topic, topic_parts
from .shapes import event_fields

_MAX_EVENTS = 4096
_MAX_BYTES = 16 << 20
_HEARTBEAT_SECONDS = 15.0
_STORE_SECONDS = 1.0
_WRITE_BYTES = 1 << 16
_NO_ID = bytes(32)
"""For a stream that has no place in a log yet. Resuming from it gives a gap, and all there is."""
_GAP = b'event: gap\ndata: {"event": "gap"}\n\n'

_log = logging.getLogger(__name__)


def _frame(event: object, *, resumable: bool = False) -> bytes:
    if (shape := event_fields(event)) is None:
        return b""
    head = f"id: {shape['id']}\n" if resumable else ""
    return f"{head}event: {shape['event']}\ndata: {json.dumps(shape)}\n\n".encode()


class ServedTopic:
    def __init__(self, topic: Topic) -> None:
        self.topic = topic
        self.streams = 0
        self.swarm = topic_parts(topic).swarm
        self._log = self.swarm.archive.log if self.swarm.archive else None
        self._row = self._log.last_row if self._log else 0
        """The log is in the feed up to here."""
        self._feed = Feed[tuple[bytes | None, bytes]](
            _MAX_EVENTS, _MAX_BYTES, lambda count: (None, _frame(Lagged(count)))
        )
        """Each frame, with its id if the log has it."""
        self._unlogged = 0

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._beat_forever)
            async for event in self.topic.events():
                self._take(event)

    async def _beat_forever(self) -> NoReturn:
        while True:
            await trio.sleep(_HEARTBEAT_SECONDS)
            self._feed.grown.ring()

    async def post(self, payload: bytes) -> Message:
        """The hub's other clients see it too, as they would on any other hub."""
        message = await self.swarm.sender.put(payload, Scope.SWARM)
        if self._log is not None:
            with trio.move_on_after(_STORE_SECONDS, shield=True):
                await self.swarm.sender.wait_signed()
        self._take(message)
        return message

    async def stream(self, last_id: bytes | None) -> AsyncGenerator[bytes, None]:
        """Runs until it is cancelled. It holds no task, so it may be dropped at any yield."""
        log, unlogged = self._log, None
        while True:
            row = self._row
            if last_id is not None:
                if (known := log.row_of(last_id) if log else None) is None:
                    yield _GAP
                row = known or 0
            while log is not None and row < self._row:
                page = [entry for entry in log.arrivals(row) if entry[0] <= self._row]
                row = page[-1][0] if page else self._row
                if page:
                    yield b"".join(_frame(message, resumable=True) for _, message in page)
            # No await lies between the end of the log and here, so nothing falls in between.
            reader = Reader(self._feed)
            reader.position = self._feed.end
            last_id = (log.id_before(row) if log else None) or _NO_ID
            lost, unlogged = 0 if unlogged is None else self._unlogged - unlogged, self._unlogged
            live = f": live\nid: {last_id.hex()}\n\n".encode()
            yield _frame(Lagged(lost)) + live if lost else live
            # A client that falls behind the feed goes back to the log, if there is one.
            while log is None or not reader.has_lost():
                if reader.position == self._feed.end:
                    await self._feed.grown.wait()
                chunk = b""
                while reader.position < self._feed.end and len(chunk) < _WRITE_BYTES:
                    if log is not None and reader.has_lost():
                        break
                    id, frame = reader.take()
                    last_id, unlogged = id or last_id, unlogged + (id is None)
                    chunk += frame
                yield chunk or b":\n\n"

    def _take(self, event: object) -> None:
        try:
            if self._log is not None and isinstance(event, Message) and self._log.has([event.id]):
                self._follow(self._log)
                return
        except DatabaseError as error:
            _log.debug("streaming a message that the log cannot give: %s", error)
        # With no log, a client that comes back with an id can at least be told of the gap.
        self._spread(_frame(event, resumable=isinstance(event, Message) and self._log is None))

    def _follow(self, log: MessageLog) -> None:
        while self._row < log.last_row and (page := log.arrivals(self._row)):
            self._row = page[-1][0]
            for _, message in page:
                self._spread(_frame(message, resumable=True), message.id)
        self._row = log.last_row

    def _spread(self, frame: bytes, id: bytes | None = None) -> None:
        if frame:
            self._unlogged += id is None
            self._feed.extend([(id, frame)], len(frame))
