"""One topic's events as server-sent events, for many clients.

Each event is encoded once, and no client can hold up another. With history on, messages go out in
the order of the log, so that the last id which a client saw says exactly what it has missed.
"""

import json
import logging
from collections import OrderedDict
from collections.abc import AsyncGenerator
from contextlib import suppress
from dataclasses import replace
from typing import NoReturn

import trio

from .._base.database import DatabaseError
from .._base.tables import drop_oldest
from .._base.tasks import Bell
from ..errors import ClosedError
from ..events import Lagged, Message
from ..history.log import MessageLog
from ..messages.kinds import Scope
from ..swarm.feed import Feed, Reader
from ..topic import Topic, topic_parts
from ._traffic import Traffic
from .shapes import event_fields

_MAX_EVENTS = 4096
_MAX_BYTES = 16 << 20
_MAX_FED_IDS = 1 << 14
"""Twice the events that a topic keeps for a reader by default."""
_HEARTBEAT_SECONDS = 15.0
_STORE_SECONDS = 1.0
_WRITE_BYTES = 1 << 16
_NO_ID = bytes(32)
"""For a stream that has no place in a log yet. Resuming from it gives a gap, and all there is."""
_GAP = b'event: gap\ndata: {"event": "gap"}\n\n'

_Place = tuple[int, bytes]
"""A message's row in the log, and its id."""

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
        self.calls = 0
        """Messages and requests for one member that wait for its answer."""
        self.traffic = Traffic(topic)
        self.swarm = topic_parts(topic).swarm
        self._log = self.swarm.archive.log if self.swarm.archive else None
        self._row = self._log.last_row if self._log else 0
        """The log is in the feed up to here."""
        self._feed = Feed[tuple[_Place | None, bytes]](
            _MAX_EVENTS, _MAX_BYTES, lambda count: (None, _frame(Lagged(count)))
        )
        """Each frame, with its place if the log has it."""
        self._unlogged = 0
        self._fed: dict[bytes, None] = OrderedDict()
        """The latest messages' ids. The log may gain or drop one between its row and its event."""
        self._unsigned: list[Message] = []
        """Posts that wait in the outbox, which bounds them, and so are not in the log yet."""
        self._posted = Bell()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._beat_forever)
            nursery.start_soon(self.traffic.run)
            nursery.start_soon(self._take_late_posts)
            async for event in self.topic.events():
                self._take(event)

    async def _beat_forever(self) -> NoReturn:
        while True:
            await trio.sleep(_HEARTBEAT_SECONDS)
            self._feed.grown.ring()

    async def _take_late_posts(self) -> None:
        with suppress(ClosedError):
            while True:
                while not self._unsigned:
                    await self._posted.wait()
                posts, self._unsigned = self._unsigned, []
                await self.swarm.sender.wait_signed()
                for message in posts:
                    self._take(message)

    async def post(self, payload: bytes) -> Message:
        """The hub's other clients see it too, as they would on any other hub."""
        message = await self.swarm.sender.put(payload, Scope.SWARM)
        if self._log is not None:
            with trio.move_on_after(_STORE_SECONDS, shield=True) as wait:
                await self.swarm.sender.wait_signed()
            if wait.cancelled_caught:  # Streamed now, it would come again from the log.
                self._unsigned.append(message)
                self._posted.ring()
                return message
        self._take(message)
        return message

    async def stream(self, last_id: bytes | None) -> AsyncGenerator[bytes, None]:
        """Runs until it is cancelled. It holds no task, so it may be dropped at any yield."""
        log, unlogged = self._log, None
        row = self._row if last_id is None else 0
        while True:
            if last_id is not None:
                if (known := log.row_of(last_id) if log else None) is None:
                    yield _GAP
                row = max(row, known or 0)
            while log is not None and row < self._row:
                page = [entry for entry in log.arrivals(row) if entry[0] <= self._row]
                row = page[-1][0] if page else self._row
                if page:
                    yield b"".join(self._stored_frame(message) for _, message in page)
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
                    place, frame = reader.take()
                    if place is None:
                        unlogged += 1
                    else:
                        row, last_id = place
                    chunk += frame
                yield chunk or b":\n\n"

    def _take(self, event: object) -> None:
        try:
            if self._log is not None and isinstance(event, Message) and self._log.has([event.id]):
                self._follow(self._log)
                return
        except DatabaseError as error:
            _log.debug("streaming a message that the log cannot give: %s", error)
        if isinstance(event, Message) and not self._is_new(event):
            return
        # With no log, a client that comes back with an id can at least be told of the gap.
        self._spread(_frame(event, resumable=isinstance(event, Message) and self._log is None))

    def _follow(self, log: MessageLog) -> None:
        while self._row < log.last_row and (page := log.arrivals(self._row)):
            self._row = page[-1][0]
            for row, message in page:
                if self._is_new(message):
                    self._spread(self._stored_frame(message), (row, message.id))
        self._row = log.last_row

    def _stored_frame(self, message: Message) -> bytes:
        """The log holds no names."""
        name = self.swarm.inbox.name_of(message.author)
        return _frame(message if name is None else replace(message, name=name), resumable=True)

    def _is_new(self, message: Message) -> bool:
        if self._log is None:  # Then each message has only one way here.
            return True
        is_new = message.id not in self._fed
        self._fed[message.id] = None
        drop_oldest(self._fed, _MAX_FED_IDS)
        return is_new

    def _spread(self, frame: bytes, place: _Place | None = None) -> None:
        if frame:
            self._unlogged += place is None
            self._feed.extend([(place, frame)], len(frame))
