"""Takes a topic's own messages from `broadcast` to the swarm.

`put` appends to the outbox, and a batch leaves only if `_obstacle` finds nothing in its way.
A batch costs signatures at every member, and a further message in it costs little. So:

- A full batch leaves at once, and so does a message that follows a quiet spell.
- Any other batch is left to `run`. It goes once the program has stopped adding to it, and no more
  often than `_GAP_SECONDS` on average. The busier the program, the more messages share a signature.
"""

import functools
import logging
import math
import threading
from collections.abc import Callable
from typing import NoReturn

import trio

from .._base.tasks import Bell, Seldom
from ..errors import ClosedError
from ..events import Message
from ..messages.kinds import Scope, checked_payload
from .archive import Archive
from .inbox import Inbox
from .neighbors import Neighbors
from .outbox import Outbox
from .spreader import Spreader, Wait

_GAP_SECONDS = 0.001
"""It is trio's shortest sleep, and keeps a steady flow of batches to about a third of a core."""
_CREDIT_SECONDS = 4 * _GAP_SECONDS
"""A few batches may come closer together, so that only a lasting load is held back."""
_QUIET_SECONDS = 0.003
"""After this long with no batch, nothing is held back. It is longer than a gap that ends late."""
_QUIET_TURNS = 2
"""Of the event loop. A task whose timer or input is already due runs again within these."""

_log = logging.getLogger(__name__)


class Sender:
    def __init__(
        self,
        outbox: Outbox,
        neighbors: Neighbors,
        spreader: Spreader,
        inbox: Inbox,
        archive: Archive | None,
    ) -> None:
        self.outbox = outbox
        self._neighbors = neighbors
        self._spreader = spreader
        self._inbox = inbox
        self._archive = archive
        self._closed = False
        self._filled = Bell()
        self._drained = Bell()
        self._clock_warning = Seldom()
        self._reported = 0
        self._now = trio.lowlevel.current_clock().current_time
        self._quiet_at = -math.inf
        """From this time on, the last batch holds back no other."""
        self._gap_ends_at = -math.inf
        self._handed: list[tuple[Message, Scope]] = []
        """From other threads, on their way into the outbox."""
        self._handed_bytes = 0
        self._lock = threading.Lock()

    async def put(self, payload: bytes, scope: Scope) -> Message:
        """Queue a payload. If this is cancelled or raises, the payload was not queued."""
        outbox = self.outbox
        if type(payload) is not bytes or len(payload) > outbox.max_payload_bytes:
            payload = checked_payload(payload, outbox.max_payload_bytes)
        await trio.lowlevel.checkpoint_if_cancelled()
        if self._closed or not outbox.has_room(len(payload)):
            await self.wait_room(len(payload))
            self.check_open()
        is_at_edge = outbox.append(message := outbox.make(payload), scope)
        # Within a batch there is nothing more to do, so a tight loop yields once for each.
        if is_at_edge or self._now() >= self._quiet_at:
            is_due = self._is_due()
            if is_due and self._obstacle() is None:
                self._send_batch()
            if outbox:
                self._filled.ring()
            if is_due:
                await trio.lowlevel.cancel_shielded_checkpoint()
        return message

    def hand_in(self, payload: bytes, scope: Scope, wake: Callable[[], object]) -> Message | None:
        """`put` for another thread. None if there is no room. `wake` has `take_handed` called."""
        with self._lock:
            self.check_open()
            if not self.outbox.has_room(self._handed_bytes + len(payload), len(self._handed)):
                return None
            if not self._handed:
                wake()  # It comes first, so that Ctrl-C cannot leave a message with no call.
            self._handed.append((message := self.outbox.make(payload), scope))
            self._handed_bytes += len(payload)
            return message

    def take_handed(self) -> None:
        with self._lock:
            self._append_handed()
        self._filled.ring()

    async def wait_room(self, size: int) -> None:
        await trio.lowlevel.checkpoint()
        while not self._closed and not self.outbox.has_room(size):
            self._hurry()
            await self._drained.wait()

    async def run(self) -> NoReturn:
        while True:
            if (wait := self._obstacle()) is not None:
                await wait()
            elif self._is_due() or await self._gather():
                self._send_batch()

    async def flush(self) -> bool:
        reported = self._reported
        await self.wait_sent()
        is_confirmed = await self._spreader.wait_confirmed()
        self._reported = self._spreader.lost
        return is_confirmed and self._reported == reported

    @property
    def unconfirmed(self) -> int:
        """Sent, and neither confirmed nor reported as lost by a flush."""
        return self._spreader.unconfirmed + self._spreader.lost - self._reported

    async def wait_sent(self) -> None:
        self._hurry()
        await self._wait_for(lambda: self.outbox.sent)

    async def wait_signed(self) -> None:
        """Wait until all that is queued now has been signed, and so is in the history."""
        await self._wait_for(lambda: self.outbox.signed)

    def neighbor_up(self, peer: bytes) -> None:
        self._filled.ring()

    def neighbor_down(self, peer: bytes, reason: str) -> None:
        pass

    def close(self) -> None:
        with self._lock:
            self._append_handed()
            self._closed = True
        self._store_unsent()
        self._drained.ring()

    def check_open(self) -> None:
        if self._closed:
            raise ClosedError("the topic is closed; use it inside its `async with` block")

    def _append_handed(self) -> None:
        for message, scope in self._handed:
            self.outbox.append(message, scope)
        self._handed, self._handed_bytes = [], 0

    def _hurry(self) -> None:
        """The program is waiting for us, so the next batch will not grow."""
        self._quiet_at = -math.inf
        self._filled.ring()

    def _is_due(self) -> bool:
        return self.outbox.has_full_batch or self._now() >= self._quiet_at

    async def _gather(self) -> bool:
        """Let the next batch grow. True if it should leave then, and has not left already."""
        outbox, sent, quiet_turns = self.outbox, self.outbox.sent, 0
        if self._now() < self._gap_ends_at:
            await self._filled.wait(self._gap_ends_at)
            return False
        while outbox.sent == sent and quiet_turns < _QUIET_TURNS and not self._is_due():
            queued = outbox.queued
            await trio.lowlevel.cancel_shielded_checkpoint()
            quiet_turns = quiet_turns + 1 if outbox.queued == queued else 0
        return outbox.sent == sent and self._obstacle() is None

    def _obstacle(self) -> Wait | None:
        """None if a batch may leave now. Otherwise, the way to wait for what stands in its way."""
        if not (self.outbox and self._neighbors.readers()):
            return self._wait_for_work
        if (wait := self._spreader.obstacle(self.outbox.next_scope)) is not None:
            return wait
        if (early := self.outbox.too_early_by()) > 0:
            return functools.partial(self._wait_for_clock, early)
        return None

    async def _wait_for_work(self) -> None:
        self._store_unsent()
        await self._filled.wait()

    async def _wait_for_clock(self, seconds: float) -> None:
        if self._clock_warning.is_due():
            _log.warning(
                "the clock stepped back, so messages must wait %.0f s; "
                "or restart without clock.json in the data directory",
                seconds,
            )
        await trio.sleep(min(seconds + 0.001, 1))

    def _send_batch(self) -> None:
        batch = self.outbox.take()
        self._drained.ring()
        if self._archive is not None:
            self._archive.keep(batch)
        self._spreader.spread(batch)
        self._inbox.note_seen(batch.scope, batch.messages)
        self._quiet_at = (now := self._now()) + _QUIET_SECONDS
        self._gap_ends_at = min(max(self._gap_ends_at, now - _CREDIT_SECONDS), now) + _GAP_SECONDS

    def _store_unsent(self) -> None:
        """With nobody to take them, messages still go into the history, and outlive us."""
        while self._archive is not None and (batch := self.outbox.sign_ahead()):
            self._drained.ring()
            self._archive.keep(batch)

    async def _wait_for(self, count: Callable[[], int]) -> None:
        goal = self.outbox.queued
        await trio.lowlevel.checkpoint()
        while count() < goal and not self._closed:
            await self._drained.wait()
        self.check_open()
