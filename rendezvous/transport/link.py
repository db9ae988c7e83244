"""One authenticated wire: its heartbeat, its two kinds of traffic, and its goodbye.

A frame's first byte is its type. Types below 0x10 belong to the link and the rest to its user.

Urgent frames go to the wire at once. Bulk waits with its sources, which the link asks in turn for
a piece whenever its window has room. A peer of version 1 takes no fragments, so its bulk is sent
as urgent frames are.
"""

import contextlib
import functools
import math
from collections import deque
from collections.abc import Awaitable, Callable

import trio

from .._base.tasks import Bell
from ..errors import LinkError, ProtocolError
from ..events import TWIN_PREFERRED
from .bulk import FRAGMENT, BulkQueue, Reassembly
from .framing import FrameWriter
from .handshake import Session
from .pulse import Plea, Pulse
from .settings import LinkConfig
from .window import Mark, Window
from .wire import MAX_FRAME_BYTES, Wire

_HEARTBEAT = b"\x00"
_PING = b"\x01"
_PONG = b"\x02"
_GOODBYE = b"\x03"
_READING = b"\x05"
_PATIENCE = b"\x06"
_TWIN_REFUSED = b"\x07"
_TWIN_KEPT = b"\x08"
_FIRST_USER_TYPE = 0x10

SAID_GOODBYE = "it closed the link"
CONGESTED_BYTES = 1 << 20
STALLED_SECONDS = 2.0
_STRANGER_BACKLOG_BYTES = 1 << 18
_GOODBYE_SECONDS = 0.5
_MAX_PINGS = 1 << 16
_CHATTER_BYTES = 256
"""More than the heartbeats and pings of one beat."""

Source = Callable[[int], bytes | None]
"""Gives a frame of about that many bytes at most; an empty one to be asked later; or None."""


def is_congested(writer: Wire | FrameWriter) -> bool:
    """Whether senders should wait. A peer that has stopped reading holds nobody up."""
    return (
        writer.backlog_bytes > CONGESTED_BYTES
        and trio.current_time() < writer.backlog_since + STALLED_SECONDS
    )


async def turn_twin_away(wire: Wire) -> None:
    """Tell a caller why it gets no link, and give it a moment to read that and hang up."""
    wire.send(_TWIN_REFUSED)
    wire.send(_GOODBYE)
    with trio.move_on_after(_GOODBYE_SECONDS), contextlib.suppress(LinkError):
        while True:
            await wire.receive()


class Link:
    def __init__(
        self,
        wire: Wire,
        session: Session,
        config: LinkConfig,
        on_frame: Callable[["Link", bytes], None],
        on_close: Callable[["Link"], None],
        on_twin: Callable[["Link", bool], None],
    ) -> None:
        """`on_twin` hears that another node has our key, and whether the peer keeps us."""
        self.peer = session.peer
        self.session = session
        self.path = wire.path
        self.window = Window(session.round_trip)
        self.close_reason: str | None = None
        self.first_heard_at = math.inf
        self.idle_beats = 0
        """Beats since its user last had a need for it. The user resets this."""
        self._wire = wire
        self._config = config
        self._on_frame = on_frame
        self._on_close = on_close
        self._on_twin = on_twin
        self._is_paced = session.version > 1
        self._max_backlog_bytes = _STRANGER_BACKLOG_BYTES
        self._scope = trio.CancelScope()
        self._bulk = BulkQueue()
        self._reassembly = Reassembly()
        self._sources: dict[Source, None] = {}
        self._is_tried = False
        self._fragments = 0
        self._pings: deque[tuple[Mark, Callable[[], None] | None]] = deque()
        self._pongs = 0
        self._ponged = Bell()
        self._sent_since_beat = False
        self._ponged_since_beat = False
        self._pulse = Pulse()
        self._received_at_beat = wire.received_bytes
        self._backlog_since_at_beat = wire.backlog_since

    def allow_large_frames(self) -> None:
        self._wire.max_frame_bytes = MAX_FRAME_BYTES
        self._max_backlog_bytes = self._config.max_backlog_bytes

    def send(self, frame: bytes) -> None:
        """Queue an urgent frame. It never calls back: a backlog over the limit ends it later."""
        self.window.count(len(frame), trio.current_time())
        self._write(frame)

    def send_bulk(self, frame: bytes) -> None:
        """Queue a frame of any size, behind the others that were sent this way."""
        if not self._is_paced:
            self.send(frame)
        elif self._bulk.size_bytes > self._max_backlog_bytes:
            self._scope.cancel()
        else:
            self._bulk.append(frame)
            self.offer(self._take_bulk)

    def offer(self, source: Source) -> None:
        """Ask `source` for frames as there is room, from now until it has none."""
        self._sources[source] = None
        self._pump()

    @property
    def progress(self) -> int:
        """A number that grows while long frames are moving."""
        return self._fragments if self._is_paced else self._wire.received_bytes >> 10

    @property
    def is_awaiting_pong(self) -> bool:
        return bool(self._pings)

    @property
    def congested(self) -> bool:
        """Whether those who use `send_bulk` should wait."""
        if self.close_reason is not None:
            return False
        return (
            self._bulk.size_bytes > CONGESTED_BYTES if self._is_paced else is_congested(self._wire)
        )

    async def wait_room(self) -> None:
        while self.congested:
            if self._is_paced:
                await self._ponged.wait()
            else:
                await self._wire.wait_progress(self._wire.backlog_since + STALLED_SECONDS)

    def when_read(self, call: Callable[[], None]) -> None:
        """Make the call once the peer has read all that was sent, unless the link ends first."""
        if self._bulk:
            self._bulk.append(functools.partial(self._ping, call))
        else:
            self._ping(call)

    async def confirm(self) -> bool:
        """Wait until the peer has read all that has left. False if the link ends first."""
        self._ping()
        number = self._pongs + len(self._pings)
        while self._pongs < number and self.close_reason is None:
            await self._ponged.wait()
        return self._pongs >= number

    def close(self, reason: str, *, goodbye: bool = False) -> None:
        """With a goodbye, the peer first reads what is on the wire and then hangs up."""
        if self.close_reason is not None:
            return
        if goodbye:
            self._write(_GOODBYE)
            self._scope.deadline = trio.current_time() + _GOODBYE_SECONDS
        else:
            self._scope.cancel()
        self.close_reason = reason
        self._sources.clear()
        self._ponged.ring()
        self._on_close(self)

    def tell_of_twin(self, *, is_kept: bool) -> None:
        """Tell the peer that another node has its key, and end the link unless we keep this one."""
        self._write(_TWIN_KEPT if is_kept else _TWIN_REFUSED)
        if not is_kept:
            self.close("two nodes run with its id", goodbye=True)

    @property
    def is_crawling(self) -> bool:
        """Whether it is filling a very slow line, in either direction."""
        return self._pulse.does_peer_crawl or self.window.is_crawling(trio.current_time())

    def beat(self, *, is_line_full: bool) -> None:
        """`is_line_full` says that some link of ours is crawling, which may starve this one."""
        wire, pulse, now = self._wire, self._pulse, trio.current_time()
        heard = wire.received_bytes - self._received_at_beat
        pulse.beat(has_heard=heard > 0, is_unread=self._is_unread())
        self._received_at_beat, self._backlog_since_at_beat = (
            wire.received_bytes,
            wire.backlog_since,
        )
        self.idle_beats += 1
        if is_line_full and pulse.plead():
            plea = Plea.THIS_LINK_CRAWLS if self.window.is_crawling(now) else Plea.OTHER_LINK_CRAWLS
            self._write(_PATIENCE + bytes([plea]))
        if (cause := pulse.cause_of_death()) is not None:
            self.close(cause)
        elif heard > _CHATTER_BYTES and self._is_paced and not self._ponged_since_beat:
            wire.send(_READING)  # Its next ping may be far back on a link that has slowed down.
        elif not self._sent_since_beat:
            wire.send(_HEARTBEAT)
        self._sent_since_beat = self._ponged_since_beat = False
        self.window.age(now)
        if self._sources:
            self._pump()

    async def run(self, pace: Callable[[], Awaitable[None]]) -> None:
        reason = "it stopped reading"  # Only a full backlog cancels the scope with no reason.
        try:
            with self._scope:
                await self._wire.run(self._receive, pace)
        except LinkError as error:
            reason = str(error)
        finally:
            self._wire.close()
        self.close(reason)

    def _is_unread(self) -> bool:
        if self._is_paced:
            return bool(self._pings)
        wire = self._wire
        return wire.backlog_bytes > 0 and wire.backlog_since == self._backlog_since_at_beat

    def _write(self, frame: bytes) -> None:
        if self.close_reason is None and not self._scope.cancel_called:
            self._sent_since_beat = True
            self._wire.send(frame)
            if self._wire.backlog_bytes > self._max_backlog_bytes:
                self._scope.cancel()

    def _ping(self, call: Callable[[], None] | None = None) -> None:
        self._pings.append((self.window.mark(trio.current_time()), call))
        self._write(_PING + (self._pongs + len(self._pings)).to_bytes(8))
        if len(self._pings) > _MAX_PINGS:
            self._scope.cancel()

    def _take_bulk(self, limit: int) -> bytes | None:
        frame = self._bulk.take(limit)
        if frame is not None and frame[:1] == FRAGMENT:
            self._fragments += 1
        return frame

    def _pump(self) -> None:
        sources, window, declined = self._sources, self.window, 0
        while self.close_reason is None:
            if window.needs_mark(is_awaiting=bool(self._pings)):
                self._ping()
            if declined >= len(sources) or not window.has_room:
                return
            del sources[source := next(iter(sources))]
            if (frame := source(window.piece_bytes)) is not None:
                sources[source] = None
                declined = 0 if frame else declined + 1
                if len(frame) >= window.piece_bytes and not self._is_tried:
                    self._is_tried = True
                    self._write(_PATIENCE + bytes([Plea.TRIAL]))
                if frame:
                    self.send(frame)

    def _receive(self, frame: bytes) -> None:
        if self.first_heard_at == math.inf:
            self.first_heard_at = trio.current_time()
        try:
            if frame and frame[0] >= _FIRST_USER_TYPE:
                self._pass_up(frame)
            elif (handler := _HANDLERS.get(frame[:1])) is not None:
                handler(self, frame)
        except ProtocolError as error:
            self.close(f"it broke the protocol: {error}")

    def _pass_up(self, frame: bytes) -> None:
        if self.close_reason is None:
            self._on_frame(self, frame)

    def _on_ping(self, frame: bytes) -> None:
        self._ponged_since_beat = True
        self._write(_PONG + frame[1:9])

    def _on_pong(self, frame: bytes) -> None:
        if self._pings and int.from_bytes(frame[1:9]) == self._pongs + 1:
            mark, call = self._pings.popleft()
            self._pongs += 1
            self._pulse.note_reading()
            self.window.reached(mark, trio.current_time())
            if call is not None:
                call()
            self._pump()
            self._ponged.ring()

    def _on_reading(self, frame: bytes) -> None:
        self._pulse.note_reading()

    def _on_patience(self, frame: bytes) -> None:
        self._pulse.hear_plea(int.from_bytes(frame[1:2]))

    def _on_fragment(self, frame: bytes) -> None:
        self._fragments += 1
        if whole := self._reassembly.add(frame, self._wire.max_frame_bytes):
            self._pass_up(whole)

    def _on_twin_kept(self, frame: bytes) -> None:
        if self.close_reason is None:
            self._on_twin(self, True)

    def _on_twin_refused(self, frame: bytes) -> None:
        self._scope.cancel()
        if self.close_reason is None:
            self._on_twin(self, False)
            self.close(TWIN_PREFERRED)

    def _on_goodbye(self, frame: bytes) -> None:
        self._scope.cancel()
        self.close(SAID_GOODBYE)


_HANDLERS: dict[bytes, Callable[[Link, bytes], None]] = {
    _PING: Link._on_ping,
    _PONG: Link._on_pong,
    _GOODBYE: Link._on_goodbye,
    FRAGMENT: Link._on_fragment,
    _READING: Link._on_reading,
    _PATIENCE: Link._on_patience,
    _TWIN_REFUSED: Link._on_twin_refused,
    _TWIN_KEPT: Link._on_twin_kept,
}
