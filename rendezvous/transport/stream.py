"""An exchange as a trio stream."""

import operator
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import TracebackType
from typing import final

import trio

from ..peers import Id
from .exchanges import STREAM_WINDOW_BYTES, Exchange, Exchanges, Stop

_GRANT_BYTES = STREAM_WINDOW_BYTES // 4


class Abandonable:
    """Tells the peer when the program drops this without finishing it."""

    def __init__(self, exchanges: Exchanges, exchange: Exchange) -> None:
        self._exchanges = exchanges
        self._exchange = exchange
        self._token = trio.lowlevel.current_trio_token()

    def __del__(self) -> None:
        # The collector can run at any point and in any thread, so the work is left to trio.
        exchange = self._exchange
        if exchange.stop is None and not (exchange.will_end and exchange.has_ended):
            with suppress(trio.RunFinishedError):
                self._token.run_sync_soon(self._exchanges.stop, exchange, Stop.DROPPED)


@final
class Stream(Abandonable, trio.abc.HalfCloseableStream):
    """Bytes in both directions between this node and one member.

    It is a `trio.abc.HalfCloseableStream`, from `Topic.open_stream` or `Topic.streams`. Leaving its
    `async with` by an exception breaks it off, so a clean end means that nothing is missing. Every
    method but `aclose` can raise these errors.

    Raises:
        trio.BrokenResourceError: The far end broke the stream off, or the link ended.
        trio.ClosedResourceError: This end is closed, or has sent its end and tries to send more.
        trio.BusyResourceError: Another task is using the same direction.

    Attributes:
        peer: The id of the member at the far end.
    """

    def __init__(self, exchanges: Exchanges, exchange: Exchange) -> None:
        super().__init__(exchanges, exchange)
        self.peer = Id(exchanges.link.peer)
        self._is_closed = False
        self._is_cut_short = False
        self._ungranted = 0
        self._busy: set[str] = set()
        if not exchange.is_ours:
            exchanges.grant(exchange, STREAM_WINDOW_BYTES)

    def __repr__(self) -> str:
        return f"<rendezvous.Stream with {self.peer.hex()[:8]}>"

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        """Send all of `data`, waiting while the reader is behind. Cancelling breaks the stream."""
        exchange = self._exchange
        with self._using("sending"):
            await trio.lowlevel.checkpoint_if_cancelled()
            self._check_can_send()
            view = memoryview(data)
            if view.nbytes:
                self._exchanges.write(
                    exchange, view.cast("B") if view.c_contiguous else bytes(view)
                )
            if not exchange.unsent:
                await trio.lowlevel.cancel_shielded_checkpoint()
                return
            try:
                while exchange.unsent:
                    await exchange.changed.wait()
            except BaseException:
                self._is_cut_short = True
                self._exchanges.stop(exchange, Stop.CLOSED)
                raise
            if self._is_closed or not exchange.has_sent_all:
                self._check_can_send()

    async def wait_send_all_might_not_block(self) -> None:
        """Wait until the reader has room for more."""
        with self._using("sending"):
            await trio.lowlevel.checkpoint()
            self._check_can_send()
            while not self._exchange.credit:
                await self._exchange.changed.wait()
                self._check_can_send()

    async def send_eof(self) -> None:
        """Tell the reader that no more will be sent. The other direction stays open."""
        with self._using("sending"):
            await trio.lowlevel.checkpoint()
            if self._is_closed or not self._exchange.will_end:
                self._check_can_send()
                self._exchanges.end_now(self._exchange)

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        """Wait for some bytes, and return up to `max_bytes` of them. An empty result is the end.

        Raises:
            ValueError: `max_bytes` is below 1.
        """
        if max_bytes is not None and operator.index(max_bytes) < 1:
            raise ValueError("max_bytes must be 1 or more")
        exchange, chunks = self._exchange, self._exchange.chunks
        with self._using("receiving"):
            if chunks or exchange.has_ended or exchange.stop is not None or self._is_closed:
                await trio.lowlevel.checkpoint()
            while not (chunks or exchange.has_ended or self._is_closed):
                self._check_unbroken()
                await exchange.changed.wait()
            self._check_open()
            data = chunks.popleft() if chunks else b""
            if max_bytes is not None and len(data) > max_bytes:
                chunks.appendleft(data[max_bytes:])
                data = data[:max_bytes]
            self._ungranted += len(data)
            if self._ungranted >= _GRANT_BYTES:
                self._exchanges.grant(exchange, self._ungranted)
                self._ungranted = 0
            return data

    async def aclose(self) -> None:
        """End the stream, and wait until what we have sent has arrived or the link has ended."""
        exchange = self._exchange
        try:
            await trio.lowlevel.checkpoint_if_cancelled()
            if not (self._is_closed or exchange.unsent or exchange.will_end):
                self._exchanges.end_now(exchange)
        finally:
            was_closed = self._is_closed
            self._break_off()
        if was_closed or self._exchanges.ending is not None:
            await trio.lowlevel.checkpoint()
        else:
            await self._exchanges.link.confirm()

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if error is None:
            await self.aclose()
        else:
            self._break_off()

    def _break_off(self) -> None:
        self._is_closed = True
        self._exchanges.stop(self._exchange, Stop.CLOSED)
        self._exchange.chunks.clear()
        self._exchange.changed.ring()

    @contextmanager
    def _using(self, side: str) -> Iterator[None]:
        if side in self._busy:
            raise trio.BusyResourceError(f"another task is {side} on this stream")
        self._busy.add(side)
        try:
            yield
        finally:
            self._busy.remove(side)

    def _check_open(self) -> None:
        if self._is_closed:
            raise trio.ClosedResourceError("this stream is closed")

    def _check_can_send(self) -> None:
        self._check_open()
        if self._exchange.will_end:
            raise trio.ClosedResourceError("this stream's sending side has ended")
        self._check_unbroken()

    def _check_unbroken(self) -> None:
        if self._is_cut_short:
            raise trio.BrokenResourceError("a cancelled send_all has broken this stream")
        if self._exchange.stop is Stop.LINK_ENDED:
            raise trio.BrokenResourceError(f"the link ended: {self._exchanges.ending}")
        if self._exchange.stop is not None:
            raise trio.BrokenResourceError("the other side has closed this stream")


def break_off(stream: Stream) -> None:
    """Close a stream at once, so that the far end cannot take what it has for the whole."""
    stream._break_off()
