"""Pulls from each neighbour what our history lacks, and answers their pulls.

Each neighbour has a task. They take turns, so that nothing is fetched twice, and a turn is short.
A neighbour that wastes its turn gets no more: it is asked beside the others, and delays nobody.
"""

import functools
import logging
import math
from collections.abc import AsyncGenerator
from contextlib import aclosing, nullcontext
from dataclasses import dataclass, field
from random import Random

import trio

from .._base import cbor
from .._base.database import DatabaseError
from .._base.tasks import Bell
from ..errors import LinkError, ProtocolError
from ..history import released_sync, sync
from ..history.fetch import Puller
from ..messages.batch import Batch
from ..transport import Link
from .archive import Archive
from .carrier import Carrier
from .frames import Frame
from .inbox import Inbox
from .sessions import Sessions

_QUIET_SECONDS = 10.0
"""A request is given up when no long frame has moved on its link for this long."""
_TURN_SECONDS = 10.0
_LONGEST_REPLY_SECONDS = 120.0
"""Within a turn. The largest reply crosses a link of 70 kbit/s in this time."""
_FRUITLESS_SECONDS = 30.0
_RETRY_SECONDS = 5.0
"""After a pass that left out what was on its way live."""

_log = logging.getLogger(__name__)


def decline_sync(carrier: Carrier, peer: bytes, body: bytes) -> None:
    """For a topic with no history, which an empty reply says."""
    match cbor.decode(body):
        case {"request": int(number)}:
            carrier.send([peer], Frame.SYNC, cbor.encode({"reply": number}))


@dataclass(eq=False)
class _Source:
    link: Link
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    has_news: bool = False
    takes_turns: bool = True
    fruitless_seconds: float = 0.0
    """How long its turns have taken, in this pass, since it last brought something."""
    settled: sync.Settled = field(default_factory=dict)
    awaited: int | None = None
    reply: object = None
    changed: Bell = field(default_factory=Bell)


class CatchUp:
    def __init__(
        self,
        nursery: trio.Nursery,
        archive: Archive,
        topic_hash: bytes,
        sessions: Sessions,
        inbox: Inbox,
        random: Random,
    ) -> None:
        self.requests = 0
        self.bytes = 0
        self._nursery = nursery
        self._archive = archive
        self._topic_hash = topic_hash
        self._sessions = sessions
        self._inbox = inbox
        self._random = random
        self._sources: dict[bytes, _Source] = {}
        self._turn = trio.StrictFIFOLock()

    def neighbor_up(self, peer: bytes) -> None:
        source = self._sources[peer] = _Source(self._sessions.link_to(peer))
        self._nursery.start_soon(self._pull_forever, source)
        self._archive.confirm_clock()

    def neighbor_down(self, peer: bytes, reason: str) -> None:
        if (source := self._sources.pop(peer, None)) is not None:
            source.scope.cancel()

    def receive(self, peer: bytes, body: bytes) -> None:
        self.bytes += len(body)
        source = self._sources.get(peer)
        match cbor.decode(body):
            case {"request": int(number)} as request:
                protocol = released_sync if _is_released(self._sessions.link_to(peer)) else sync
                try:
                    reply = protocol.answer(self._archive.log, request)
                except DatabaseError as error:
                    self._archive.warn(error)
                    reply = {}
                self._transmit([peer], {"reply": number, **reply})
            case {"reply": int(number)} as reply if source and number == source.awaited:
                source.reply = reply
                source.changed.ring()
            case {"news": True} if source:
                source.has_news = True
                source.changed.ring()

    async def _pull_forever(self, source: _Source) -> None:
        archive, peer = self._archive, source.link.peer
        ask = functools.partial(self._ask, source)
        is_declined = functools.partial(archive.groups.is_declined, supplier=peer)
        revision = archive.groups.revision
        with source.scope:
            while True:
                source.has_news = False
                if revision != archive.groups.revision:
                    revision = archive.groups.revision
                    source.settled.clear()
                puller = Puller(archive.log, self._topic_hash, ask, is_declined, archive.is_coming)
                count = archive.caught_up
                try:
                    await self._pull(source, puller)
                except (LinkError, ProtocolError) as error:
                    _log.info("could not catch up from %s: %s", peer.hex()[:8], error)
                except DatabaseError as error:
                    archive.warn(error)
                if archive.caught_up > count:
                    self._transmit([id for id in self._sources if id != peer], {"news": True})
                else:
                    await self._rest(source, has_left_out=puller.has_left_out)

    async def _rest(self, source: _Source, *, has_left_out: bool) -> None:
        interval = self._archive.log.config.sync_interval * self._random.uniform(0.75, 1.25)
        with trio.move_on_after(interval):
            has_left_out = has_left_out and self._archive.is_lagging
            while not source.has_news:
                await source.changed.wait(
                    trio.current_time() + _RETRY_SECONDS if has_left_out else math.inf
                )
                if has_left_out and not self._archive.is_lagging:
                    return

    async def _pull(self, source: _Source, puller: Puller) -> None:
        is_released = _is_released(source.link)
        steps = released_sync.pull(puller) if is_released else sync.pull(puller, source.settled)
        source.fruitless_seconds = 0
        async with aclosing(steps):
            while True:
                async with self._turn if source.takes_turns else nullcontext():
                    ends_at = trio.current_time() + _TURN_SECONDS
                    while trio.current_time() < ends_at:
                        if not await self._step(source, puller, steps):
                            return

    async def _step(
        self, source: _Source, puller: Puller, steps: AsyncGenerator[list[Batch], None]
    ) -> bool:
        """Deal with one reply. False at the end of the pass."""
        started_at, count = trio.current_time(), self._archive.caught_up
        try:
            with trio.fail_after(_LONGEST_REPLY_SECONDS if source.takes_turns else math.inf):
                batches = await anext(steps, None)
        except trio.TooSlowError:
            source.takes_turns, source.has_news = False, True
            raise LinkError("its answer took too long") from None
        if batches is None:
            return False
        puller.has_left_out |= not self._archive.recover(batches, source.link.peer)
        source.fruitless_seconds += trio.current_time() - started_at
        if self._archive.caught_up > count:
            source.fruitless_seconds = 0
        source.takes_turns &= source.fruitless_seconds < _FRUITLESS_SECONDS
        await self._inbox.wait_for_readers()
        return True

    async def _ask(self, source: _Source, request: dict[str, object]) -> object:
        self.requests += 1
        source.awaited, source.reply = self.requests, None
        self._transmit([source.link.peer], {"request": self.requests, **request})
        progress, deadline = None, -math.inf
        while source.reply is None:
            if trio.current_time() >= deadline:
                if progress == (progress := source.link.progress):
                    raise LinkError("it did not answer")
                deadline = trio.current_time() + _QUIET_SECONDS
            await source.changed.wait(deadline)
        reply, source.awaited, source.reply = source.reply, None, None
        return reply

    def _transmit(self, peers: list[bytes], fields: dict[str, object]) -> None:
        body = cbor.encode(fields)
        self.bytes += len(body) * len(peers)
        self._sessions.send(peers, Frame.SYNC, body, is_bulk=True)


def _is_released(link: Link) -> bool:
    return link.session.version < 2
