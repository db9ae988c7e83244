"""The seam through which the actors see the DHT."""

import enum
from collections.abc import Awaitable, Callable, Collection
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import trio

from .record import Record, RecordContent

Describe = Callable[[], Awaitable[RecordContent]]
Found = trio.abc.SendChannel[Record]


@dataclass(frozen=True, slots=True)
class Fetched:
    """All that a store holds for one minute."""

    records: tuple[Record, ...] = ()
    """The records that were opened and verified."""
    unreadable: int = 0
    """The number of values that would not open or verify. They are another secret's, or junk."""
    reachable: bool = True
    """Whether anything answered. If nothing did, having no records means nothing."""


class Published(enum.Enum):
    """How an attempt to publish a record ended."""

    STORED = "stored"
    """Our record was written, and was read back."""
    FULL = "full"
    """The minute has all the records that it needs, so we held back."""
    FAILED = "failed"
    """The record could not be stored, as when the DHT does not answer."""


class RecordStore(Protocol):
    """One topic's records, by Unix minute. A network fault is a result here, not an exception.

    Both methods also send each record that they come across to `found`, at once, so that a
    caller can dial without waiting for the end. They do not close it.
    """

    @property
    def id(self) -> bytes:
        """The public key that signs our records."""

    async def fetch(self, minute: int, found: Found) -> Fetched:
        """Read the records of one minute, which is the Unix time divided by 60."""

    async def publish(self, minute: int, describe: Describe, found: Found) -> Published:
        """Leave our record, unless the minute has it or is full.

        `describe` is awaited just before a write: until the DHT has answered, a node does not
        know its own address.
        """


@runtime_checkable
class ReplacingStore(RecordStore, Protocol):
    """A store with few places, in which one member's record can make way for another's."""

    async def replace(
        self, minute: int, describe: Describe, found: Found, dead: Collection[bytes]
    ) -> Published:
        """Like `publish`, but the places of the `dead` publishers count as free."""
