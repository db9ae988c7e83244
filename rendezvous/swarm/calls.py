"""Gets an admitted link to one member: by dialling it, or by having it dial us.

A member behind NAT cannot be dialled, so a signed call is flooded through the swarm to it.
"""

import math
from dataclasses import dataclass, field
from typing import NoReturn

import trio

from .._base.clock import WallClock
from .._base.ed25519 import KeyPair
from .._base.tables import drop_oldest
from ..errors import ClosedError, LinkError, RefusedError, UnreachableError
from ..gossip.messages import PeerInfo
from ..peers import Id, Peer
from ..presence.roster import Roster
from ..presence.words import Call, open_call, sign_call
from ..transport import Link, LinkConfig
from ..transport.links import TOO_MANY_LINKS
from .frames import Frame
from .neighbors import Neighbors
from .sessions import Sessions

_HEAD_START_SECONDS = 1.0
"""Our own dial has this long before the whole swarm is troubled with a call."""
_FLOOD_SECONDS = 2.0
_LOOK_SECONDS = 0.25
_MAX_SEEN = 4096
_CALLS_PER_SECOND = 32
"""Of one caller, after a burst. All callers together may make eight times as many."""
_BURST_SECONDS = 8.0
_MAX_CALLERS = 1024


@dataclass
class _Attempt:
    done: trio.Event = field(default_factory=trio.Event)
    is_dialling: bool = False
    error: LinkError | None = None
    failure: tuple[str, str] | None = None


class Calls:
    def __init__(
        self,
        nursery: trio.Nursery,
        *,
        keys: KeyPair,
        topic_hash: bytes,
        sessions: Sessions,
        neighbors: Neighbors,
        roster: Roster,
        wall_clock: WallClock,
        tolerance: float,
        config: LinkConfig,
    ) -> None:
        self._nursery = nursery
        self._keys = keys
        self._topic_hash = topic_hash
        self._sessions = sessions
        self._neighbors = neighbors
        self._roster = roster
        self._wall_clock = wall_clock
        self._tolerance = tolerance
        self._patience = _HEAD_START_SECONDS + _FLOOD_SECONDS + 2 * config.connect_timeout
        self._attempts: dict[bytes, _Attempt] = {}
        self._callers: dict[bytes, Peer | None] = {}
        """Those that we are dialling back, each with its latest route if that is yet to try."""
        self._seen: dict[bytes, None] = {}
        self._drained_at: dict[bytes, float] = {}
        """A leaky bucket for each caller, and under the empty key for all."""
        self._is_closed = False

    async def link_to(self, id: bytes) -> Link:
        while id not in self._sessions.admitted and not self._is_closed:
            if (attempt := self._attempts.get(id)) is None:
                attempt = self._attempts[id] = _Attempt()
                self._nursery.start_soon(self._reach, id, attempt)
            await attempt.done.wait()
            if not self._is_closed and id not in self._sessions.admitted:
                _fail(id, *(attempt.failure or ("lost", "the link ended as soon as it was made")))
        self.check_open()
        if (link := self._sessions.link_to(id)).session.version < 2:
            _fail(id, "released", "it runs release 0.1.0, which takes only broadcasts; upgrade it")
        return link

    def check_open(self) -> None:
        if self._is_closed:
            raise ClosedError("the topic is closed; use it inside its `async with` block")

    def close(self) -> None:
        self._is_closed = True
        for attempt in self._attempts.values():
            attempt.done.set()

    def receive(self, peer: bytes, body: bytes) -> None:
        if body in self._seen:
            return
        call = open_call(self._topic_hash, body)
        is_fresh = abs(call.time_ms / 1000 - self._wall_clock()) < self._tolerance + self._patience
        if not (is_fresh and self._may_pass(call.caller.id, 1) and self._may_pass(b"", 8)):
            return
        self._pass_on(call, body, peer)
        if call.target == self._keys.public and self._sessions.gate.policy.delivers(call.caller.id):
            if call.caller.id not in self._callers:
                self._nursery.start_soon(self._dial_back, call.caller.id)
            self._callers[call.caller.id] = call.caller

    async def _dial_back(self, id: bytes) -> None:
        """Calls that come during one dial share the next."""
        while (peer := self._callers[id]) is not None:
            self._callers[id] = None
            await self._dial(peer, _Attempt())
        del self._callers[id]

    async def _reach(self, id: bytes, attempt: _Attempt) -> None:
        started_at, has_called, dialled = trio.current_time(), False, None
        try:
            while id not in self._sessions.admitted and not self._is_closed:
                waited = trio.current_time() - started_at
                if (failure := self._hopeless(id, attempt, waited)) is not None:
                    attempt.failure = failure
                    return
                has_no_room = str(attempt.error) == TOO_MANY_LINKS
                peer = self._route_to(id)
                if peer and not attempt.is_dialling and (peer != dialled or has_no_room):
                    attempt.is_dialling, attempt.error, dialled = True, None, peer
                    self._nursery.start_soon(self._dial, peer, attempt)
                is_late = waited >= _HEAD_START_SECONDS or not attempt.is_dialling
                if is_late and not (has_called or has_no_room) and self._neighbors.ids:
                    has_called = True
                    call = Call(self._neighbors.local_peer(), id, int(self._wall_clock() * 1000))
                    self._pass_on(call, sign_call(self._keys, self._topic_hash, call), None)
                await self._sessions.entered.wait(trio.current_time() + _LOOK_SECONDS)
        finally:
            del self._attempts[id]
            attempt.done.set()

    def _hopeless(self, id: bytes, attempt: _Attempt, waited: float) -> tuple[str, str] | None:
        row = self._roster.rows.get(id)
        if row is not None and not row.is_listed:
            return "gone", "it has left" if row.entry.has_left else "it has crashed or is cut off"
        if isinstance(attempt.error, RefusedError):
            return "refused", str(attempt.error)
        if not self._sessions.gate.policy.delivers(id):
            return "refused", "we do not trust its key"
        if waited < self._patience:
            return None
        if row is None:
            return (
                "gone",
                "it is not on the list, and did not answer; it may also run release 0.1.0",
            )
        return "no_path", (
            f"we cannot dial it ({attempt.error or 'no answer'}), and it did not dial us; "
            "open a port on either side, or use iroh on both"
        )

    def _route_to(self, id: bytes) -> Peer | None:
        if (row := self._roster.rows.get(id)) is not None:
            return row.entry.peer
        if (data := self._neighbors.views.passive.get(id)) is not None:
            return self._sessions.to_peer(PeerInfo(id, data))
        return None

    async def _dial(self, peer: Peer, attempt: _Attempt) -> None:
        try:
            await self._sessions.enter(peer)
        except LinkError as error:
            attempt.error = error
        finally:
            attempt.is_dialling = False

    def _pass_on(self, call: Call, body: bytes, sender: bytes | None) -> None:
        self._seen[body] = None
        drop_oldest(self._seen, _MAX_SEEN)
        if call.target != self._keys.public:
            ids = self._neighbors.ids
            peers = [call.target] if call.target in ids else [id for id in ids if id != sender]
            self._sessions.send(peers, Frame.CALL, body)

    def _may_pass(self, caller: bytes, share: int) -> bool:
        now = trio.current_time()
        drained_at = max(self._drained_at.pop(caller, -math.inf), now)
        may_pass = drained_at < now + _BURST_SECONDS
        cost = 1 / (share * _CALLS_PER_SECOND)
        self._drained_at[caller] = drained_at + cost if may_pass else drained_at
        drop_oldest(self._drained_at, _MAX_CALLERS)
        return may_pass


def _fail(id: bytes, reason: str, detail: str) -> NoReturn:
    raise UnreachableError(Id(id), reason, detail)
