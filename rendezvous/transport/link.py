"""One authenticated wire: its heartbeat, its backlog and its goodbye.

A frame's first byte is its type. Types below 0x10 belong to the link and the rest to its user.
"""

import math
from collections.abc import Awaitable, Callable

import trio

from .._base.tasks import Bell
from ..errors import LinkError, ProtocolError
from .framing import FrameWriter
from .handshake import Session
from .settings import LinkConfig
from .wire import MAX_FRAME_BYTES, Wire

BEATS_TO_DEATH = 6
"""`beat` is called this often within `dead_after`. A live peer sends at least every second beat."""

_HEARTBEAT = b"\x00"
_PING = b"\x01"
_PONG = b"\x02"
_GOODBYE = b"\x03"
_FIRST_USER_TYPE = 0x10

CONGESTED_BYTES = 1 << 20
STALLED_SECONDS = 2.0
_STRANGER_BACKLOG_BYTES = 1 << 18
_GOODBYE_SECONDS = 0.5


def is_congested(writer: Wire | FrameWriter) -> bool:
    """Whether senders should wait. A peer that has stopped reading holds nobody up."""
    return (
        writer.backlog_bytes > CONGESTED_BYTES
        and trio.current_time() < writer.backlog_since + STALLED_SECONDS
    )


class Link:
    def __init__(
        self,
        wire: Wire,
        session: Session,
        config: LinkConfig,
        on_frame: Callable[["Link", bytes], None],
        on_close: Callable[["Link"], None],
    ) -> None:
        self.peer = session.peer
        self.session = session
        self.path = wire.path
        self.close_reason: str | None = None
        self.first_heard_at = math.inf
        self.idle_beats = 0
        """Beats since its user last had a need for it. The user resets this."""
        self._wire = wire
        self._config = config
        self._on_frame = on_frame
        self._on_close = on_close
        self._max_backlog_bytes = _STRANGER_BACKLOG_BYTES
        self._scope = trio.CancelScope()
        self._sent_since_beat = False
        self._silent_beats = 0
        self._received_at_beat = wire.received_bytes
        self._pings = 0
        self._unanswered: dict[int, Callable[[], None]] = {}
        self._ponged = Bell()

    def allow_large_frames(self) -> None:
        self._wire.max_frame_bytes = MAX_FRAME_BYTES
        self._max_backlog_bytes = self._config.max_backlog_bytes

    def send(self, frame: bytes) -> None:
        """Queue a frame. It never calls back: a backlog over the limit ends the link later."""
        if self.close_reason is None and not self._scope.cancel_called:
            self._sent_since_beat = True
            self._wire.send(frame)
            if self._wire.backlog_bytes > self._max_backlog_bytes:
                self._scope.cancel()

    @property
    def congested(self) -> bool:
        return self.close_reason is None and is_congested(self._wire)

    async def wait_room(self) -> None:
        while self.congested:
            await self._wire.wait_progress(self._wire.backlog_since + STALLED_SECONDS)

    async def confirm(self, on_read: Callable[[], None] = lambda: None) -> bool:
        """Wait until the peer has read all that was sent so far. False if the link ends first.

        `on_read` is called at the peer's answer, before any frame behind that is handled.
        """
        self._pings = number = self._pings + 1
        self._unanswered[number] = on_read
        self.send(_PING + number.to_bytes(8))
        try:
            while number in self._unanswered and self.close_reason is None:
                await self._ponged.wait()
            return number not in self._unanswered
        finally:
            self._unanswered.pop(number, None)

    def close(self, reason: str, *, goodbye: bool = False) -> None:
        """With a goodbye, the peer first reads what is queued and then hangs up."""
        if self.close_reason is not None:
            return
        if goodbye:
            self.send(_GOODBYE)
            self._scope.deadline = trio.current_time() + _GOODBYE_SECONDS
        else:
            self._scope.cancel()
        self.close_reason = reason
        self._ponged.ring()
        self._on_close(self)

    def beat(self) -> None:
        # Beats are counted, not timed, so that a pause of our own does not condemn the peer.
        wire = self._wire
        heard = wire.received_bytes != self._received_at_beat
        self._received_at_beat = wire.received_bytes
        self._silent_beats = 0 if heard else self._silent_beats + 1
        self.idle_beats += 1
        if self._silent_beats >= BEATS_TO_DEATH - 1:
            self.close("it fell silent")
        elif wire.backlog_bytes and (
            trio.current_time() > wire.backlog_since + self._config.dead_after
        ):
            self.close("it stopped reading")
        elif not self._sent_since_beat:
            wire.send(_HEARTBEAT)
        self._sent_since_beat = False

    async def run(self, pace: Callable[[], Awaitable[None]]) -> None:
        reason = "it stopped reading"  # Only `send` cancels the scope without giving a reason.
        try:
            with self._scope:
                await self._wire.run(self._receive, pace)
        except LinkError as error:
            reason = str(error)
        finally:
            self._wire.close()
        self.close(reason)

    def _receive(self, frame: bytes) -> None:
        if self.first_heard_at == math.inf:
            self.first_heard_at = trio.current_time()
        if frame and frame[0] >= _FIRST_USER_TYPE:
            if self.close_reason is None:
                try:
                    self._on_frame(self, frame)
                except ProtocolError as error:
                    self.close(f"it broke the protocol: {error}")
        elif frame[:1] == _PING:
            self.send(_PONG + frame[1:9])
        elif frame[:1] == _PONG:
            if on_read := self._unanswered.pop(int.from_bytes(frame[1:9]), None):
                on_read()
                self._ponged.ring()
        elif frame[:1] == _GOODBYE:
            self._scope.cancel()
            self.close("it closed the link")
