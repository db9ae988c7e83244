"""Messages, requests and streams between two members, side by side on their one link.

Each is an exchange: bytes in both directions, each with an end. A frame is an operation, the
exchange's number, and data. The side with the lower key uses the even numbers. Data leaves as the
link's window allows, one piece of each exchange in turn. A stream also needs credit from its
reader, so one that is not read holds up nothing else.

Nothing here waits.
"""

import enum
import itertools
from collections import deque
from collections.abc import Callable

from .._base.tasks import Bell
from ..errors import ProtocolError
from .link import Link

MAX_OPEN = 1024
"""Exchanges that one side may have open."""
MAX_WHOLE_BYTES = (1 << 20) + 8
"""Of a message with its stamp, a request or a reply."""
SMALL_BYTES = 2048
"""These fit the least piece. A side sends one longer message or request at a time."""
STREAM_WINDOW_BYTES = 2 << 20
"""As much as the fastest link has on its way."""

_HEAD_BYTES = 5
_END = 0x80
_MAX_PIECE_BYTES = 1 << 18
_SHORT_CHUNK_BYTES = 1024


class Op(enum.IntEnum):
    """The first three open an exchange of that kind."""

    MESSAGE = 0
    REQUEST = 1
    STREAM = 2
    DATA = 3
    CREDIT = 4
    STOP = 5


class Stop(enum.IntEnum):
    """Why one side is done with an exchange."""

    CLOSED = 0
    NOT_TAKEN = 1
    BUSY = 2
    DROPPED = 3
    UNTRUSTED = 4
    LINK_ENDED = 255
    """This one is never sent."""


class Exchange:
    def __init__(self, number: int, kind: Op, *, is_ours: bool) -> None:
        self.number = number
        self.kind = kind
        self.is_ours = is_ours
        self.next_op = kind if is_ours else Op.DATA
        self.unsent: bytes | memoryview = b""
        self.has_sent_all = self.will_end = self.has_sent_end = False
        self.credit = self.allowance = MAX_WHOLE_BYTES
        """How many more bytes we may send, and the peer."""
        if kind is Op.STREAM:  # Its opener gets credit when the other program takes it.
            self.credit = 0 if is_ours else STREAM_WINDOW_BYTES
            self.allowance = STREAM_WINDOW_BYTES - self.credit
        self.chunks: deque[bytes] = deque()
        self.size_bytes = 0
        self.has_ended = False
        """Whether the peer has sent all that it will."""
        self.stop: Stop | None = None
        self.changed = Bell()

    def read_whole(self) -> bytes:
        whole = b"".join(self.chunks)
        self.chunks.clear()
        return whole


class Exchanges:
    def __init__(
        self,
        link: Link,
        header: bytes,
        own_id: bytes,
        on_open: Callable[["Exchanges", Exchange], None],
    ) -> None:
        """`on_open` gets a message or a request when it is whole, and a stream at once."""
        self.link = link
        self.ending: str | None = None
        """Why the link ended."""
        self.own_count = 0
        self.freed = Bell()
        self._header = header
        self._on_open = on_open
        self._parity = int(own_id > link.peer)
        self._numbers = itertools.count(self._parity, 2)
        self._open: dict[int, Exchange] = {}
        self._ready: dict[Exchange, None] = {}
        self._unfinished: Exchange | None = None

    def __len__(self) -> int:
        return len(self._open)

    def open(self, kind: Op) -> Exchange:
        """The peer hears of it at the first `write`."""
        while (number := next(self._numbers) % (1 << 32)) in self._open:
            pass
        self.own_count += 1
        exchange = self._open[number] = Exchange(number, kind, is_ours=True)
        return exchange

    def write(self, exchange: Exchange, data: bytes | memoryview, *, end: bool = False) -> None:
        """The last write must have left. `exchange.changed` rings when this one has."""
        if exchange.stop is None:
            exchange.unsent, exchange.will_end, exchange.has_sent_all = data, end, False
            self._offer(exchange)

    def end_now(self, exchange: Exchange) -> None:
        """End our side, whose writes have all left, with no wait for the link's window."""
        if exchange.stop is None:
            exchange.will_end = exchange.has_sent_end = True
            self._send(Op.DATA | _END, exchange.number, b"")
            if exchange.has_ended:
                self._close(exchange, None)

    def grant(self, exchange: Exchange, size: int) -> None:
        if exchange.number in self._open:
            exchange.allowance += size
            self._send(Op.CREDIT, exchange.number, size.to_bytes(4))

    def stop(self, exchange: Exchange, why: Stop) -> None:
        """Drop what has not left, and have the peer do the same."""
        if self._open.get(exchange.number) is exchange:
            if exchange.next_op is Op.DATA:
                self._send(Op.STOP, exchange.number, bytes([why]))
            self._close(exchange, why)

    def end(self, reason: str) -> None:
        self.ending = reason
        for exchange in list(self._open.values()):
            self._close(exchange, Stop.LINK_ENDED)
        self.freed.ring()

    def receive(self, body: bytes) -> None:
        if len(body) < _HEAD_BYTES:
            raise ProtocolError("a direct frame is cut off")
        op, number, data = body[0] & ~_END, int.from_bytes(body[1:_HEAD_BYTES]), body[_HEAD_BYTES:]
        if op <= Op.STREAM:
            self._on_opening(Op(op), number, data, ends=body[0] >= _END)
        elif (exchange := self._open.get(number)) is None:
            return  # It crossed our stop.
        elif op == Op.DATA:
            self._on_data(exchange, data, ends=body[0] >= _END)
        elif op == Op.CREDIT:
            exchange.credit += int.from_bytes(data[:4])
            exchange.changed.ring()
            if exchange.unsent:
                self._offer(exchange)
        elif op == Op.STOP:
            code = int.from_bytes(data[:1])
            self._close(exchange, Stop(code) if code <= Stop.UNTRUSTED else Stop.CLOSED)

    def _on_opening(self, kind: Op, number: int, data: bytes, *, ends: bool) -> None:
        if number % 2 == self._parity or number in self._open:
            raise ProtocolError("a direct exchange has a number that is not free")
        if len(self._open) - self.own_count >= MAX_OPEN:
            self._send(Op.STOP, number, bytes([Stop.BUSY]))
            return
        exchange = self._open[number] = Exchange(number, kind, is_ours=False)
        if kind is not Op.STREAM and not ends:
            if self._unfinished is not None:
                raise ProtocolError("two long direct messages are under way at once")
            self._unfinished = exchange
        self._on_data(exchange, data, ends=ends)
        if kind is Op.STREAM or ends:
            self._on_open(self, exchange)

    def _on_data(self, exchange: Exchange, data: bytes, *, ends: bool) -> None:
        if len(data) > exchange.allowance or exchange.has_ended:
            raise ProtocolError("a direct exchange has more data than it may")
        exchange.allowance -= len(data)
        exchange.size_bytes += len(data)
        if (chunks := exchange.chunks) and len(chunks[-1]) + len(data) < _SHORT_CHUNK_BYTES:
            chunks[-1] += data
        elif data:
            chunks.append(data)
        exchange.has_ended = ends
        exchange.changed.ring()
        if ends and exchange.has_sent_end:
            self._close(exchange, None)
        elif ends and exchange is self._unfinished:
            self._unfinished = None
            self._on_open(self, exchange)

    def _close(self, exchange: Exchange, why: Stop | None) -> None:
        del self._open[exchange.number]
        self._ready.pop(exchange, None)
        exchange.stop, exchange.unsent = why, b""
        exchange.changed.ring()
        if exchange is self._unfinished:
            self._unfinished = None
        if exchange.is_ours:
            self.own_count -= 1
            self.freed.ring()

    def _offer(self, exchange: Exchange) -> None:
        if exchange.credit or not exchange.unsent:
            self._ready[exchange] = None
            self.link.offer(self._next_frame)

    def _next_frame(self, limit: int) -> bytes | None:
        if not self._ready:
            return None
        del self._ready[exchange := next(iter(self._ready))]
        piece, size = exchange.unsent, min(limit, exchange.credit, _MAX_PIECE_BYTES)
        if len(piece) <= size:
            exchange.unsent, exchange.has_sent_all = b"", True
            exchange.has_sent_end = exchange.will_end
            exchange.changed.ring()
        else:
            piece, exchange.unsent = memoryview(piece)[:size], memoryview(piece)[size:]
            if exchange.credit > size:
                self._ready[exchange] = None
        exchange.credit -= len(piece)
        op = exchange.next_op | _END if exchange.has_sent_end else exchange.next_op
        exchange.next_op = Op.DATA
        if exchange.has_sent_end and exchange.has_ended:
            self._close(exchange, None)
        return b"".join((self._header, (op << 32 | exchange.number).to_bytes(_HEAD_BYTES), piece))

    def _send(self, op: int, number: int, data: bytes) -> None:
        self.link.send(self._header + (op << 32 | number).to_bytes(_HEAD_BYTES) + data)
