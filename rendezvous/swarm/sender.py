"""Takes a topic's own messages from `broadcast` to the swarm.

`put` appends to the outbox, and a batch leaves whenever `_obstacle` finds nothing in its way.
A lone message leaves within `put`. A burst is left to `run`, so that it shares signatures.
"""

import functools
import logging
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

_BURST_SECONDS = 0.001
"""Messages closer together than this are a burst. It is about one message's trip on loopback."""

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
        self._burst = 0
        self._burst_ends_at = 0.0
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
        while not self._closed and not outbox.has_room(len(payload)):
            await self._drained.wait()
        self.check_open()
        outbox.append(message := outbox.make(payload), scope)
        self._burst += 1
        if is_lone := (now := trio.current_time()) >= self._burst_ends_at:
            self._burst_ends_at = now + _BURST_SECONDS
            if self._obstacle() is None:
                self._send_batch()
        if outbox:
            self._filled.ring()
        # A tight loop yields once for each batch.
        if is_lone or self._burst >= outbox.max_batch:
            await trio.lowlevel.cancel_shielded_checkpoint()
            self._burst, self._burst_ends_at = 0, trio.current_time() + _BURST_SECONDS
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
            await self._drained.wait()

    async def run(self) -> NoReturn:
        while True:
            if (wait := self._obstacle()) is None:
                self._send_batch()
            else:
                await wait()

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

    def _obstacle(self) -> Wait | None:
        """None if a batch may leave now. Otherwise, the way to wait for what stands in its way."""
        if not (self.outbox and self._neighbors.ids):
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
