"""The seam below links: encrypted, ordered frames to someone who is not yet authenticated."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple, NoReturn, Protocol

from ..identity.certificate import TlsKey
from ..peers import Address

SMALL_FRAME_BYTES = 4096
"""The limit until the peer has entered a topic."""
MAX_FRAME_BYTES = (1 << 20) + 4096


class WirePath(NamedTuple):
    """The way that a wire's bytes take now."""

    transport: str
    path: str
    address: str


class Wire(Protocol):
    """Every failure is a `LinkError`."""

    binding: bytes
    """A hash of the keys that encrypt it, as this end sees them. Set by `secure`."""
    tls_key: TlsKey | None
    """The server's, once a dialler's `secure` has seen its certificate."""
    max_frame_bytes: int
    received_bytes: int
    backlog_bytes: int
    backlog_since: float
    """When the backlog last began or shrank."""

    async def secure(self, spki: bytes | None = None) -> None:
        """Set up encryption. A dialler that gives `spki` accepts no other key."""

    def send(self, frame: bytes) -> None:
        """Queue a frame. It leaves during `receive` or `run`."""

    async def receive(self) -> bytes:
        """Send what is queued, then read one frame. For the handshake."""

    async def run(
        self, on_frame: Callable[[bytes], None], pace: Callable[[], Awaitable[None]]
    ) -> NoReturn:
        """Send and receive until the wire ends, awaiting `pace` between reads."""

    async def wait_progress(self, deadline: float) -> None:
        """Return when the backlog shrinks, the wire closes, or the deadline comes."""

    def path(self) -> WirePath: ...

    def close(self) -> None: ...


class Transport(Protocol):
    address: Address

    async def connect(self, address: Address) -> Wire: ...

    async def accept(self) -> Wire: ...

    def close(self) -> None: ...
