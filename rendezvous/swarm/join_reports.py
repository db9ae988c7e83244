"""What became of each join and each neighbour: tells of failures, and notes whom to redial."""

import trio

from .._base.tasks import Alarm, Bell
from ..errors import ClockSkewError, LinkError, RefusedError, UntrustedError
from ..events import JoinFailed, NeighborDown, NeighborUp
from ..peers import Id, Peer
from .inbox import Inbox
from .redial import Redials


class JoinReports:
    """A join that was begun ends in one `NeighborUp` or one `JoinFailed`."""

    def __init__(self, inbox: Inbox, redials: Redials, alarm: Alarm) -> None:
        self.redials = redials
        self.joined = Bell()
        self._inbox = inbox
        self._alarm = alarm
        self._awaited: set[bytes] = set()

    def begun(self, peer: bytes) -> None:
        self._awaited.add(peer)

    def ended(self, peer: bytes, error: LinkError) -> None:
        if peer in self._awaited:
            self._awaited.remove(peer)
            self.failed(peer, error)

    def failed(self, peer: bytes, error: LinkError) -> None:
        offset = error.offset if isinstance(error, ClockSkewError) else None
        refused, untrusted = isinstance(error, RefusedError), isinstance(error, UntrustedError)
        self._inbox.emit(JoinFailed(Id(peer), str(error), refused, offset, untrusted))

    def vanished(self, neighbor: Peer, error: LinkError) -> None:
        """A neighbour went without a goodbye."""
        if not (isinstance(error, RefusedError) and error.by_us):
            self.redials.add(neighbor, trio.current_time())
            self._alarm.advance_to(self.redials.deadline)

    def neighbor_up(self, peer: bytes) -> None:
        self._awaited.discard(peer)
        self.redials.discard(peer)
        self._inbox.emit(NeighborUp(Id(peer)))
        self.joined.ring()

    def neighbor_down(self, peer: bytes, reason: str) -> None:
        self._inbox.emit(NeighborDown(Id(peer), reason))
