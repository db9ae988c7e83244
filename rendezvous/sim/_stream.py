"""TCP and TLS in memory: ordered frames, with the round trips of the real thing and no cipher."""

import hashlib
from collections import deque
from collections.abc import Awaitable, Callable
from typing import NoReturn

import trio

from .._base.tasks import Bell
from ..errors import LinkError
from ..identity import Certificate
from ..peers import Address
from ..transport.wire import SMALL_FRAME_BYTES, WirePath
from ._network import Network, Place

_RESEND_SECONDS = 0.2
_FIRST_SYN_WAIT_SECONDS = 1.0
_BLOCKED_RETRY_SECONDS = 1.0
_BLOCKED_RETRIES = 30


class SimWire:
    """One end of a connection. Its send buffer has no limit, so it never has a backlog."""

    other: "SimWire"

    def __init__(self, network: Network, place: Place, remote: Address, keys: bytes = b"") -> None:
        self.remote = remote
        self.binding = b""
        self.max_frame_bytes = SMALL_FRAME_BYTES
        self.received_bytes = 0
        self.backlog_bytes = 0
        self.backlog_since = 0.0
        self._network = network
        self._place = place
        self._keys = keys
        """A server's binding and SPKI."""
        self._last_arrival = 0.0
        self._held: list[bytes | None] = []
        self._unread: deque[bytes] = deque()
        self._on_frame: Callable[[bytes], None] | None = None
        self._failure: str | None = None
        self._closed = False
        self._changed = Bell()

    async def secure(self, spki: bytes | None = None) -> None:
        if self._keys:
            await self.receive()
            self.send(keys := self._keys)
        else:
            self.send(b"")
            keys = await self.receive()
            if spki not in (None, keys[32:]):
                raise LinkError("its TLS key is not the pinned one")
        self.binding = keys[:32]

    def send(self, frame: bytes) -> None:
        if not self._closed:
            self._transmit(frame)

    async def receive(self) -> bytes:
        while not self._unread:
            await self._wait()
        return self._unread.popleft()

    async def run(
        self, on_frame: Callable[[bytes], None], pace: Callable[[], Awaitable[None]]
    ) -> NoReturn:
        try:
            while self._unread:
                on_frame(self._unread.popleft())
            self._on_frame = on_frame
            while True:
                await self._wait()
        finally:
            self._on_frame = None

    async def wait_progress(self, deadline: float) -> None:
        await trio.sleep_until(deadline)

    def path(self) -> WirePath:
        return WirePath("tls", "direct", str(self.remote))

    def close(self) -> None:
        if not self._closed:
            self._transmit(None)
            self._closed = True
            self._fail("the connection closed")

    async def _wait(self) -> None:
        if self._failure is not None:
            raise LinkError(self._failure)
        await self._changed.wait()

    def _transmit(self, frame: bytes | None) -> None:
        """None is the end of the stream."""
        network, here, there = self._network, self._place, self.other._place
        now = network.clock.now
        if self._held or not network.passes(here, there):
            if not self._held:
                network.clock.call_at(now + _BLOCKED_RETRY_SECONDS, self._retry, _BLOCKED_RETRIES)
            self._held.append(frame)
            return
        arrival = now + network.delay(here, there)
        if network.model.loss:
            for attempt in range(8):
                if not network.is_lost():
                    break
                arrival += (_RESEND_SECONDS + 2 * (here.delay + there.delay)) * 2**attempt
        if arrival > self._last_arrival:
            self._last_arrival = arrival
        network.clock.call_at(self._last_arrival, self.other._arrive, frame)

    def _retry(self, retries: int) -> None:
        if self._network.passes(self._place, self.other._place):
            held, self._held = self._held, []
            for frame in held:
                self._transmit(frame)
        elif retries:
            self._network.clock.call_at(
                trio.current_time() + _BLOCKED_RETRY_SECONDS, self._retry, retries - 1
            )
        else:
            self._closed = True
            self._fail("connection timed out")

    def _arrive(self, frame: bytes | None) -> None:
        if self._failure is not None or not self._place.up:
            return
        if frame is None:
            self._fail("the connection closed")
        elif len(frame) > self.max_frame_bytes and self._on_frame is not None:
            self._fail("it sent a frame over the limit")
        else:
            self.received_bytes += 4 + len(frame)
            if self._on_frame is not None:
                self._on_frame(frame)
            else:
                self._unread.append(frame)
                self._changed.ring()

    def _fail(self, reason: str) -> None:
        self._failure = self._failure or reason
        self._changed.ring()


class SimTransport:
    def __init__(
        self,
        network: Network,
        place: Callable[[], Place],
        source: Callable[[], Address],
        address: Address,
        certificate: Certificate,
        on_close: Callable[[], None],
    ) -> None:
        self.address = address
        self._on_close = on_close
        self._network = network
        self._place = place
        self._source = source
        self._keys = hashlib.sha256(certificate.der).digest() + certificate.spki
        self._arrivals: deque[SimWire] = deque()
        self._arrived = Bell()

    async def connect(self, address: Address) -> SimWire:
        network, wait = self._network, _FIRST_SYN_WAIT_SECONDS
        while True:
            here, there = self._place(), network.hosts.get(address.host)
            is_open = there and network.passes(here, there) and network.passes(there, here)
            if there and is_open and not (network.is_lost() or network.is_lost()):
                break
            await trio.sleep(wait)
            wait *= 2
        await trio.sleep(network.delay(here, there) + network.delay(there, here))
        listener: SimTransport | None = network.listeners.get(address)
        if listener is None:
            raise LinkError("connection refused")
        near = SimWire(network, here, address)
        far = SimWire(network, there, self._source(), listener._keys)
        near.other, far.other = far, near
        listener._arrivals.append(far)
        listener._arrived.ring()
        return near

    async def accept(self) -> SimWire:
        while not self._arrivals:
            await self._arrived.wait()
        return self._arrivals.popleft()

    def close(self) -> None:
        self._on_close()
