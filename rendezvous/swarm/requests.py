"""What other members have asked of us, until the program takes it."""

from collections.abc import Callable
from typing import Generic, NamedTuple, Self, TypeVar, final

import trio

from .._base.tasks import Bell
from ..errors import ClosedError
from ..messages.kinds import MAX_MESSAGE_BYTES, checked_payload
from ..peers import Id
from ..transport.exchanges import Exchange, Exchanges, Stop
from ..transport.stream import Abandonable

_Item = TypeVar("_Item")

WAIT_SECONDS = 10.0
"""A caller is better served by an error, and another member, than by a longer queue."""
_MAX_WAITING = 1024
_MAX_BYTES = 32 << 20


@final
class Request(Abandonable):
    """A question from one member, as `Topic.requests` yields it.

    If you drop it with no reply, its caller gets `UnreachableError`.

    Attributes:
        author: The id of the member that asks.
        payload: The bytes that it sent.
    """

    def __init__(self, exchanges: Exchanges, exchange: Exchange) -> None:
        super().__init__(exchanges, exchange)
        self.author = Id(exchanges.link.peer)
        self.payload = exchange.read_whole()

    def __repr__(self) -> str:
        return f"<rendezvous.Request of {len(self.payload)} bytes from {self.author.hex()[:8]}>"

    async def reply(self, payload: bytes) -> None:
        """Answer with up to 1 MiB. This does nothing if the caller has given up or gone.

        Raises:
            MessageTooLargeError: The payload is over `MAX_MESSAGE_BYTES`.
            TypeError: The payload is not bytes.
            ClosedError: The request has been answered already.
        """
        payload, exchange = checked_payload(payload, MAX_MESSAGE_BYTES), self._exchange
        await trio.lowlevel.checkpoint_if_cancelled()
        if exchange.will_end:
            raise ClosedError("this request has been answered already")
        if payload:
            self._exchanges.write(exchange, payload, end=True)
        else:
            self._exchanges.end_now(exchange)
        if not exchange.unsent:
            await trio.lowlevel.cancel_shielded_checkpoint()
        while exchange.unsent:
            await exchange.changed.wait()

    async def wait_cancelled(self) -> None:
        """Return once the caller has given up or gone, so that the work can be stopped."""
        await trio.lowlevel.checkpoint()
        while self._exchange.stop is None:
            await self._exchange.changed.wait()


class _Waiting(NamedTuple):
    exchanges: Exchanges
    until: float


class Backlog(Generic[_Item]):
    """An async iterator that any number of tasks may share. Each item goes to one of them."""

    def __init__(self, make: Callable[[Exchanges, Exchange], _Item]) -> None:
        self._make = make
        self._waiting: dict[Exchange, _Waiting] = {}
        self._size_bytes = 0
        self.is_closed = False
        self._grown = Bell()

    @property
    def is_empty(self) -> bool:
        return not self._waiting

    @property
    def deadline(self) -> float:
        return next((each.until for each in self._waiting.values()), float("inf"))

    def add(self, exchanges: Exchanges, exchange: Exchange) -> None:
        if self._is_full():
            for cancelled in [each for each in self._waiting if each.stop is not None]:
                self._pop(cancelled)
        if self._is_full():
            exchanges.stop(exchange, Stop.BUSY)
            return
        self._waiting[exchange] = _Waiting(exchanges, trio.current_time() + WAIT_SECONDS)
        self._size_bytes += exchange.size_bytes
        self._grown.ring()

    def tick(self, now: float) -> None:
        while self.deadline <= now:
            self._pop(exchange := next(iter(self._waiting))).stop(exchange, Stop.NOT_TAKEN)

    def close(self) -> None:
        self.is_closed = True
        self._grown.ring()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> _Item:
        while True:
            await self.wait_ready()
            if self.is_closed:
                raise StopAsyncIteration
            if (item := self.take()) is not None:
                return item

    async def wait_ready(self) -> None:
        if self._waiting or self.is_closed:
            await trio.lowlevel.checkpoint()
        while not (self._waiting or self.is_closed):
            await self._grown.wait()

    def take(self) -> _Item | None:
        while self._waiting and not self.is_closed:
            exchanges = self._pop(exchange := next(iter(self._waiting)))
            if exchange.stop is None:
                return self._make(exchanges, exchange)
        return None

    def _is_full(self) -> bool:
        return len(self._waiting) >= _MAX_WAITING or self._size_bytes >= _MAX_BYTES

    def _pop(self, exchange: Exchange) -> Exchanges:
        self._size_bytes -= exchange.size_bytes
        return self._waiting.pop(exchange).exchanges
