"""Talks to one member, over a link between the two of us that no other member carries."""

from collections.abc import Callable
from typing import NamedTuple, NoReturn

import trio

from .._base.tables import drop_oldest
from .._base.tasks import Alarm
from ..errors import ConfigError, ProtocolError, UnreachableError
from ..events import IT_LEFT, Message
from ..messages.kinds import MAX_MESSAGE_BYTES, checked_payload
from ..messages.stamps import MAX_STAMP, HybridClock, message_id
from ..peers import ID_BYTES, Id
from ..transport import Link
from ..transport.exchanges import MAX_OPEN, SMALL_BYTES, Exchange, Exchanges, Op, Stop
from ..transport.link import SAID_GOODBYE
from ..transport.stream import Stream
from .calls import Calls
from .frames import Frame, FrameHandlers
from .inbox import Inbox
from .requests import WAIT_SECONDS, Backlog, Request
from .sessions import Sessions

_STAMP_BYTES = 8
_LINGER_SECONDS = 30.0
"""A link stays for this long after its last use, since a new one costs five round trips."""
_MAX_LINGERING = 64
_REFUSALS = {
    Stop.CLOSED: "it broke off",
    Stop.NOT_TAKEN: f"its program did not take this within {WAIT_SECONDS:.0f} s",
    Stop.BUSY: "it has too many waiting",
    Stop.DROPPED: "its program dropped this with no reply",
    Stop.UNTRUSTED: "it does not trust our key",
}


class _Way(NamedTuple):
    exchanges: Exchanges
    long_turn: trio.StrictFIFOLock


class Direct:
    def __init__(
        self,
        own_id: bytes,
        topic_hash: bytes,
        sessions: Sessions,
        calls: Calls,
        inbox: Inbox,
        clock: HybridClock,
    ) -> None:
        self.requests = Backlog(Request)
        self.streams = Backlog(Stream)
        self._own_id = own_id
        self._topic_hash = topic_hash
        self._sessions = sessions
        self._calls = calls
        self._inbox = inbox
        self._clock = clock
        self._ways: dict[bytes, _Way] = {}
        self._used_at: dict[bytes, float] = {}
        self._alarm = Alarm()

    def frame_handlers(self) -> FrameHandlers:
        return {Frame.DIRECT: self._receive, Frame.CALL: self._calls.receive}

    async def send(self, id: bytes, payload: bytes) -> Id:
        payload, stamp = checked_payload(payload, MAX_MESSAGE_BYTES), self._clock.stamp()
        await self._ask(id, Op.MESSAGE, stamp.to_bytes(_STAMP_BYTES) + payload, _has_ended)
        return Id(message_id(self._topic_hash, self._own_id, stamp, payload))

    async def request(self, id: bytes, payload: bytes) -> bytes:
        payload = checked_payload(payload, MAX_MESSAGE_BYTES)
        _, exchange = await self._ask(id, Op.REQUEST, payload, _has_ended)
        return exchange.read_whole()

    async def open_stream(self, id: bytes) -> Stream:
        return Stream(*await self._ask(id, Op.STREAM, b"", lambda exchange: exchange.credit > 0))

    async def run(self) -> NoReturn:
        while True:
            await self._alarm.wait()
            for backlog in (self.requests, self.streams):
                backlog.tick(trio.current_time())
                self._alarm.advance_to(backlog.deadline)

    def needs(self, peer: bytes) -> bool:
        if peer in self._ways and len(self._ways[peer].exchanges):
            return True
        return peer in self._used_at and trio.current_time() < self._used_at[peer] + _LINGER_SECONDS

    @property
    def links_in_use(self) -> list[Link]:
        return [way.exchanges.link for peer, way in self._ways.items() if self.needs(peer)]

    def lost(self, peer: bytes, reason: str) -> None:
        self._used_at.pop(peer, None)
        if (way := self._ways.pop(peer, None)) is not None:
            way.exchanges.end(reason)

    def close(self) -> None:
        for part in (self._calls, self.requests, self.streams):
            part.close()
        for peer in list(self._ways):
            self.lost(peer, "we left")

    async def _ask(
        self, id: bytes, kind: Op, data: bytes, is_answered: Callable[[Exchange], bool]
    ) -> tuple[Exchanges, Exchange]:
        if not isinstance(id, bytes) or len(id) != ID_BYTES or id == self._own_id:
            raise ConfigError("give the 32-byte id of another member, as in topic.members")
        await trio.lowlevel.checkpoint_if_cancelled()
        for is_last_try in (False, True):
            way = self._way_of(await self._calls.link_to(id))
            exchanges = way.exchanges
            if (exchange := await self._ask_once(way, kind, data, is_answered)) is not None:
                if is_answered(exchange):
                    return exchanges, exchange
                if exchange.stop is not None and exchange.stop is not Stop.LINK_ENDED:
                    raise UnreachableError(Id(id), "refused", _REFUSALS[exchange.stop])
            # A peer that closes an idle link has not read what crossed its goodbye.
            if is_last_try or not (exchange is None or exchanges.ending == SAID_GOODBYE):
                break
        self._calls.check_open()
        if exchanges.ending == IT_LEFT:
            raise UnreachableError(Id(id), "gone", "it left before it answered")
        detail = f"the link ended before it answered ({exchanges.ending}); it may have acted"
        raise UnreachableError(Id(id), "lost", detail)

    async def _ask_once(
        self, way: _Way, kind: Op, data: bytes, is_answered: Callable[[Exchange], bool]
    ) -> Exchange | None:
        """None if the link ended before anything was sent."""
        exchanges, exchange = way.exchanges, None
        if has_turn := len(data) > SMALL_BYTES:
            await way.long_turn.acquire()
        try:
            while exchanges.own_count >= MAX_OPEN:
                await exchanges.freed.wait()
            if exchanges.ending is not None:
                return None
            exchanges.write(exchange := exchanges.open(kind), data, end=kind is not Op.STREAM)
            while not (is_answered(exchange) or exchange.stop is not None):
                if has_turn and not exchange.unsent:
                    has_turn = False
                    way.long_turn.release()
                await exchange.changed.wait()
        except BaseException:
            if exchange is not None:
                exchanges.stop(exchange, Stop.CLOSED)
            raise
        finally:
            if has_turn:
                way.long_turn.release()
        if kind is not Op.STREAM:  # A peer may have answered before it had all of this.
            exchanges.stop(exchange, Stop.CLOSED)
        return exchange

    def _way_of(self, link: Link) -> _Way:
        peer = link.peer
        self._used_at.pop(peer, None)
        self._used_at[peer] = trio.current_time()
        if len(self._used_at) > _MAX_LINGERING:
            drop_oldest(self._used_at, _MAX_LINGERING)
        if (way := self._ways.get(peer)) is None:
            header = self._sessions.frame(Frame.DIRECT, b"")
            exchanges = Exchanges(link, header, self._own_id, self._on_open)
            way = self._ways[peer] = _Way(exchanges, trio.StrictFIFOLock())
        return way

    def _receive(self, peer: bytes, body: bytes) -> None:
        self._way_of(self._sessions.link_to(peer)).exchanges.receive(body)

    def _on_open(self, exchanges: Exchanges, exchange: Exchange) -> None:
        if not self._inbox.trusts(author := exchanges.link.peer):
            exchanges.stop(exchange, Stop.UNTRUSTED)
        elif exchange.kind is Op.MESSAGE:
            self._deliver(Id(author), exchange.read_whole())
            exchanges.end_now(exchange)
        else:
            backlog = self.requests if exchange.kind is Op.REQUEST else self.streams
            backlog.add(exchanges, exchange)
            self._alarm.advance_to(backlog.deadline)

    def _deliver(self, author: Id, data: bytes) -> None:
        stamp, payload = int.from_bytes(data[:_STAMP_BYTES]), data[_STAMP_BYTES:]
        if len(data) < _STAMP_BYTES or stamp > MAX_STAMP:
            raise ProtocolError("a direct message has no stamp")
        self._clock.follow(stamp)
        id = Id(message_id(self._topic_hash, author, stamp, payload))
        self._inbox.feed([Message(payload, author, id, stamp, direct=True)])


def _has_ended(exchange: Exchange) -> bool:
    return exchange.has_ended
