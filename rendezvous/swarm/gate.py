"""A topic's door: issues our tickets, and decides on those of peers."""

import math
from dataclasses import replace
from typing import NamedTuple

import trio

from .._base.clock import EARLIEST_PLAUSIBLE_TIME, WallClock, unix_minute
from ..errors import RefusedError, UntrustedError
from ..identity.policy import Policy
from ..transport import Link
from .admission import Credentials, Ticket


class Pass(NamedTuple):
    """Why a member was let in, so that it can be looked at again."""

    link: Link
    ticket: Ticket
    was_listed: bool


class Gate:
    def __init__(
        self,
        own_id: bytes,
        credentials: Credentials,
        policy: Policy,
        wall_clock: WallClock,
        tolerance: float,
        *,
        is_onlooker: bool = False,
    ) -> None:
        self.policy = policy
        self._own_id = own_id
        self._is_onlooker = is_onlooker
        self._credentials = credentials
        self._wall_clock = wall_clock
        self._slack_minutes = math.ceil(tolerance / 60) + 1
        self._opened_at, self._opened_by_wall = trio.current_time(), wall_clock()

    def ticket_for(self, link: Link) -> Ticket:
        minute, age = unix_minute(self._wall_clock()), trio.current_time() - self._opened_at
        if self._opened_by_wall > EARLIEST_PLAUSIBLE_TIME:  # trio's clock stops in a suspend.
            age = max(age, self._wall_clock() - self._opened_by_wall)
        proofs = self._credentials.prove(link.session.id, self._own_id, minute)
        return Ticket(minute, proofs, int(age * 1000), self.policy.claims, self._is_onlooker)

    def marks(self, minute: int) -> tuple[bytes, ...]:
        return self._credentials.marks(minute) if self._is_fresh(minute) else ()

    def proofs_due(self, link: Link, minute: int) -> tuple[bytes, ...]:
        """A ticket from that link's peer is for us if it has one of these."""
        if not self._is_fresh(minute):
            return ()
        return self._credentials.prove(link.session.id, link.peer, minute)

    def is_for_us(self, link: Link, ticket: Ticket) -> bool:
        is_fresh = self._is_fresh(ticket.minute)
        return is_fresh and self._credentials.accepts(ticket, link.session.id, link.peer)

    def admit(self, link: Link, ticket: Ticket) -> Pass:
        """For a ticket that is for us. UntrustedError if its bearer may not enter even so."""
        if (seen := link.session.tls_key) is not None:
            ticket = ticket._replace(claims=replace(ticket.claims, tls=seen))
        entry = self.policy.admit(link.peer, ticket.claims, self._credentials.name)
        return Pass(link, ticket, entry is not None)

    def review(self, held: Pass) -> Pass:
        """After our secrets or our trust changed. RefusedError if the member must go."""
        link, ticket = held.link, held.ticket
        if not self._credentials.accepts(ticket, link.session.id, link.peer):
            raise RefusedError("it holds only a secret that we have dropped")
        is_listed = self.policy.check(link.peer, ticket.claims, self._credentials.name) is not None
        if held.was_listed and not is_listed:
            raise UntrustedError("it was removed from the trust store")
        return Pass(link, ticket, is_listed)

    def _is_fresh(self, minute: int) -> bool:
        return abs(minute - unix_minute(self._wall_clock())) <= self._slack_minutes
