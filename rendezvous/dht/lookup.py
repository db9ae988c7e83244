"""The iterative walk towards a target.

The window is the closest candidates, up to the K-th that has a valid id (BEP 42) and has not let
us down. The walk keeps a few queries in flight inside the window, and ends when all of the window
has answered. A node that takes longer than usual drops out of the window, so that nothing waits
on it; if its answer comes after all, it still counts.

Anyone can invent ids beside the target. So a public subnet gets one candidate, and nodes with
invalid ids are asked last, within a budget of their own, and never close the window.
"""

import bisect
import enum
import functools
import math
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import trio

from .._base.tasks import Bell
from ..errors import ProtocolError
from ..peers import Address, Reach, reach, subnet
from . import krpc, node_id
from .krpc import Contact, Fields
from .rpc import Rpc
from .table import K

_PARALLEL = 4
_CALM_QUERIES = 2
_MAX_CANDIDATES = 256
_MAX_QUERIES = 128
_MAX_INVALID_QUERIES = 4 * K
"""This leaves three quarters of a walk's queries for nodes with valid ids."""
_MAX_REFERRALS = 20
"""The most that an honest node names in a reply, which is the `mainline` crate's K."""
_SLACK_SECONDS = 0.05
_SPARSE_PATIENCE = 3
"""With fewer than K answers each node matters, so slow ones get this many times as long."""


class Holder(NamedTuple):
    """A node near the target, and the token with which it will take a put."""

    contact: Contact
    token: bytes


class _State(enum.Enum):
    NEW = enum.auto()
    ASKED = enum.auto()
    ANSWERED = enum.auto()
    FAILED = enum.auto()
    """It refused, had another id than we were told, or cannot store items."""


@dataclass(slots=True)
class _Candidate:
    distance: int
    contact: Contact
    valid: bool
    state: _State = _State.NEW
    asked_at: float = 0.0
    token: bytes | None = None


_DISTANCE = operator.attrgetter("distance")


def _is_invalid(candidate: _Candidate) -> bool:
    return not candidate.valid


class Lookup:
    def __init__(
        self,
        rpc: Rpc,
        method: bytes,
        target: bytes,
        *,
        deadline: float,
        on_answer: Callable[[Fields], bool] | None = None,
        follow: bool = True,
    ) -> None:
        """`on_answer` says whether it found news. Without `follow`, referrals are not asked."""
        self.answers = 0
        self.follows = follow
        self._rpc = rpc
        self._method = method
        self._arguments = {b"info_hash" if method == b"get_peers" else b"target": target}
        self._goal = int.from_bytes(target)
        self._deadline = deadline
        self._on_answer = on_answer
        self._candidates: list[_Candidate] = []
        self._known: set[Address] = set()
        self._subnets: set[str] = set()
        self._reserve: list[Contact] = []
        self._crowded_out: list[_Candidate] = []
        """Those with valid ids whose subnet was taken. A private DHT may have no others."""
        self._queries = 0
        self._invalid_queries = 0
        self._ended = False
        self._progress = Bell()
        self._wake_at: float | None = None
        """When the task that waits in `step` will look again, if one is waiting."""

    def add(self, contacts: Iterable[Contact]) -> None:
        for contact in contacts:
            if contact.address in self._known or contact.id == self._rpc.own_id:
                continue
            self._known.add(contact.address)
            valid = node_id.is_valid(contact.id, contact.address.host)
            candidate = _Candidate(int.from_bytes(contact.id) ^ self._goal, contact, valid)
            if self._take_subnet(contact.address.host):
                self._insert(candidate)
            elif valid and len(self._crowded_out) < _MAX_CANDIDATES:
                self._crowded_out.append(candidate)
        if len(self._candidates) > _MAX_CANDIDATES:
            self._candidates = sorted(self._valid_first()[:_MAX_CANDIDATES], key=_DISTANCE)

    def start_from(self, contacts: Iterable[Contact]) -> None:
        """Begin with those that we have left in peace, and keep the others in case those fail.

        Every lookup would otherwise start at the same few nodes, and so would those of every
        other searcher behind our address.
        """
        now = trio.current_time()
        loads = {contact: self._rpc.load(contact.address, now) for contact in contacts}
        ranked = sorted(loads, key=loads.__getitem__)
        count = max(_PARALLEL, sum(load < _CALM_QUERIES for load in loads.values()))
        self.add(ranked[:count])
        self._reserve = ranked[count:]

    def holders(self) -> list[Holder]:
        """The K closest nodes that gave a token, those with valid ids first."""
        return [Holder(c.contact, c.token) for c in self._valid_first() if c.token is not None][:K]

    async def step(self) -> bool:
        """Send what is due and wait for news. False once the walk has ended."""
        now = trio.current_time()
        wake_at = self._advance(now) if now < self._deadline and not self._ended else math.inf
        if wake_at == math.inf:
            self._ended = True
            await trio.lowlevel.checkpoint_if_cancelled()
            return False
        self._wake_at = min(wake_at, self._deadline)
        try:
            await self._progress.wait(self._wake_at)
        finally:
            self._wake_at = None
        return True

    async def finish(self) -> None:
        while await self.step():
            pass

    def _advance(self, now: float) -> float:
        """Ask whom we should, and return when to look again: never, if the walk is over."""
        patience = self._rpc.patience
        wake_at = math.inf
        last_slow = -math.inf
        unasked: list[_Candidate] = []
        valid = invalid = waiting = 0
        for candidate in self._candidates:
            if candidate.state is _State.FAILED or (invalid == K and not candidate.valid):
                continue
            if candidate.state is _State.NEW:
                if not self._may_ask(candidate):
                    continue
                unasked.append(candidate)
            elif candidate.state is _State.ASKED:
                if now >= candidate.asked_at + patience:
                    last_slow = max(last_slow, candidate.asked_at)
                    continue
                waiting += 1
                wake_at = min(wake_at, candidate.asked_at + patience)
            if not candidate.valid:
                invalid += 1
            elif (valid := valid + 1) == K:
                break
        unasked.sort(key=_is_invalid)
        # Once the closest node has answered, the window is final: ask the rest of it at once.
        arrived = self.answers and unasked and self._has_answer_before(unasked[0])
        room = (K if arrived or not self.follows else _PARALLEL) - waiting
        for candidate in unasked:
            if room <= 0:
                break
            if not self._may_ask(candidate):
                continue
            free_at = self._rpc.free_at(candidate.contact.address, now)
            if free_at <= now:
                self._ask(candidate, now)
                room -= 1
            wake_at = min(wake_at, free_at if free_at > now else now + patience)
        if wake_at < math.inf or valid == K:
            return wake_at
        if self._call_up_spares():
            return self._advance(now)
        if self.follows or not self.answers:
            grace = _SPARSE_PATIENCE * patience if self.answers else self._rpc.timeout
            if now < (give_up_at := last_slow + min(grace, self._rpc.timeout)):
                return give_up_at
        return math.inf

    def _may_ask(self, candidate: _Candidate) -> bool:
        has_budget = candidate.valid or self._invalid_queries < _MAX_INVALID_QUERIES
        return has_budget and self._queries < _MAX_QUERIES

    def _call_up_spares(self) -> bool:
        """Bring in some of those that were held back, since the walk has run short of nodes."""
        if self._reserve:
            reserve, self._reserve = self._reserve, []
            self.add(reserve)
            return True
        crowded_out, self._crowded_out = self._crowded_out, []
        for candidate in crowded_out:
            self._insert(candidate)
        return bool(crowded_out)

    def _take_subnet(self, host: str) -> bool:
        if reach(host) is not Reach.WORLD:
            return True
        is_free = subnet(host) not in self._subnets
        self._subnets.add(subnet(host))
        return is_free

    def _valid_first(self) -> list[_Candidate]:
        return sorted(self._candidates, key=_is_invalid)

    def _has_answer_before(self, limit: _Candidate) -> bool:
        for candidate in self._candidates:
            if candidate is limit:
                break
            if candidate.state is _State.ANSWERED and candidate.valid:
                return True
        return False

    def _insert(self, candidate: _Candidate) -> None:
        bisect.insort(self._candidates, candidate, key=_DISTANCE)

    def _ask(self, candidate: _Candidate, now: float) -> None:
        candidate.state, candidate.asked_at = _State.ASKED, now
        self._queries += 1
        self._invalid_queries += not candidate.valid
        on_reply = functools.partial(self._take_reply, candidate)
        self._rpc.query(candidate.contact.address, self._method, self._arguments, on_reply)

    def _take_reply(self, candidate: _Candidate, fields: Fields | None) -> None:
        if self._ended:
            return
        candidate.state = _State.FAILED
        has_news = fields is not None and self._take_answer(candidate, fields)
        # Most replies only call for the next query, which need not wake the task.
        if self._wake_at is not None:
            wake_at = self._advance(trio.current_time())
            if has_news or not self._wake_at - _SLACK_SECONDS <= wake_at < math.inf:
                self._progress.ring()

    def _take_answer(self, candidate: _Candidate, fields: Fields) -> bool:
        self.answers += 1
        if fields[b"id"] == candidate.contact.id:
            if isinstance(token := fields.get(b"token"), bytes):
                candidate.token = token
            # A node without BEP 44 may answer a get as it would a find_node.
            if candidate.token is not None or self._method != b"get":
                candidate.state = _State.ANSWERED
        else:
            # It is not where we were told, so it must not pass for one of the closest.
            self._rpc.invalid += 1
        if self.follows:
            self.add(referrals(self._rpc, fields, candidate.contact.address))
        return self._on_answer is not None and self._on_answer(fields)


def referrals(rpc: Rpc, fields: Fields, referrer: Address) -> list[Contact]:
    """The nodes named in a reply. A public node may not point us into a private network."""
    try:
        named = krpc.read_contacts(fields, rpc.family)[:_MAX_REFERRALS]
    except ProtocolError:
        rpc.invalid += 1
        return []
    least = reach(referrer.host) or Reach.WORLD
    usable = [c for c in named if c.address.port and reach(c.address.host) >= least]
    rpc.invalid += len(named) - len(usable)
    return usable
