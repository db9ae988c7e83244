"""The seam between a topic and the way that its messages spread: `Delivery`, or interop's."""

from collections.abc import Awaitable, Callable
from typing import Protocol

from ..gossip.messages import BroadcastMessage
from ..messages.batch import Batch
from ..messages.kinds import Scope
from .frames import FrameHandlers

Wait = Callable[[], Awaitable[None]]


class Spreader(Protocol):
    @property
    def unconfirmed(self) -> int:
        """Our messages that are not known to be with another member, but may yet be."""

    @property
    def lost(self) -> int:
        """All our messages that we have given up on."""

    @property
    def progress(self) -> int:
        """A number that changes while the neighbours are taking what we send."""

    def envelope_counts(self) -> tuple[int, int]:
        """How many have arrived, and how many of those were duplicates."""

    def is_eager(self, peer: bytes) -> bool: ...

    def frame_handlers(self) -> FrameHandlers: ...

    def obstacle(self, scope: Scope) -> Wait | None:
        """None if a batch of that kind may be spread now. Otherwise, the way to wait."""

    def spread(self, batch: Batch) -> None: ...

    async def wait_confirmed(self) -> bool:
        """Wait to learn whether another member holds what we have spread and not given up on."""

    def receive(self, peer: bytes, message: BroadcastMessage) -> None: ...

    async def pace(self, peer: bytes) -> None: ...

    def neighbor_up(self, peer: bytes) -> None: ...

    def neighbor_down(self, peer: bytes, reason: str) -> None: ...

    def tick(self, now: float) -> None: ...

    def close(self) -> None:
        """Tell the readers what is now missed for good, and the neighbours what we got."""
