"""Tells a peer that has restarted from twins: two nodes that run at once with one key.

Each start has an instance of its own, and one that has ended never calls again. So an instance
that we have not met is a restart. One that we met before the present one, and that is alive after
it, proves that there are two. Of twins, the one that we met first keeps the link.
"""

import enum
import logging

import trio

from .._base.tables import drop_oldest
from .._base.tasks import Seldom
from .handshake import Session

_MAX_PEERS = 1024
"""Twice the default of `max_links`."""
_MAX_INSTANCES = 8
"""For one peer. More copies than this of one directory are taken for restarts."""
_CURE = "stop one, and give it a new data directory, not a copy"

_log = logging.getLogger(__name__)


class Caller(enum.Enum):
    """What a caller is to another instance with its key, which has a link to us."""

    RESTARTED = enum.auto()
    OUTDATED = enum.auto()
    """We answered it before we met the other, so it may have ended since."""
    FIRST_TWIN = enum.auto()
    SECOND_TWIN = enum.auto()


class Twins:
    def __init__(self) -> None:
        self._met_at: dict[bytes, dict[bytes, float]] = {}
        """By key and then by instance, each with the most recently seen last."""
        self._their_warning = Seldom()
        self._own_warning = Seldom()

    def __contains__(self, peer: bytes) -> bool:
        return peer in self._met_at

    def meet(self, session: Session) -> None:
        met_at = self._met_at[session.peer] = self._met_at.pop(session.peer, {})
        met_at[session.instance] = met_at.pop(session.instance, trio.current_time())
        drop_oldest(met_at, _MAX_INSTANCES)
        drop_oldest(self._met_at, _MAX_PEERS)

    def judge(self, caller: Session, present: Session) -> Caller:
        met_at = self._met_at.get(caller.peer, {})
        if caller.instance not in met_at or present.instance not in met_at:
            return Caller.RESTARTED
        if met_at[caller.instance] > met_at[present.instance]:
            return Caller.SECOND_TWIN
        # Its Proof signs our answer, so it was alive after that.
        is_alive = caller.answered_at > met_at[present.instance]
        return Caller.FIRST_TWIN if is_alive else Caller.OUTDATED

    def warn_of_theirs(self, peer: bytes, kept: str, refused: str) -> None:
        if self._their_warning.is_due():
            _log.warning(
                "two nodes run with the id %s, and we keep the one from %s, not from %s; %s",
                *(peer.hex()[:8], kept, refused, _CURE),
            )

    def warn_of_ours(self, witness: bytes, *, is_kept: bool) -> None:
        if self._own_warning.is_due():
            _log.warning(
                "peer %s says that two nodes run with our id, and it keeps %s; %s",
                *(witness.hex()[:8], "this one" if is_kept else "the other one", _CURE),
            )
