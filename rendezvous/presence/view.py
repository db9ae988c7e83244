"""The list as the program sees it: the roster, as far as trust allows, and its events."""

import dataclasses
from collections.abc import Callable

from ..events import Event, Member, MemberChanged, MemberDown, MemberUp
from ..identity.policy import Policy
from ..peers import Id
from .roster import Roster


class MemberView:
    def __init__(
        self, roster: Roster, own_id: bytes, policy: Policy, emit: Callable[[Event], None]
    ) -> None:
        self.members: dict[Id, Member] = {}
        self._roster = roster
        self._own_id = own_id
        self._policy = policy
        self.emit = emit
        self._pinned_names = len(policy.index)

    def name_of(self, id: bytes) -> str | None:
        """Also of a member that has gone, for its messages may come later."""
        row = self._roster.rows.get(id)
        return None if row is None else self._trusted(row.entry.member).name

    def update(self) -> None:
        """Take the roster's changes, and any names that have been pinned since the last call."""
        changes, self._roster.changes = self._roster.changes, []
        for id, reason in changes:
            self._show(Id(id), reason)
        if self._pinned_names != len(self._policy.index):
            self.review()

    def review(self) -> None:
        self._pinned_names = len(self._policy.index)
        for row in self._roster.rows.values():
            if row.is_listed:
                self._show(row.entry.member.id, None)

    def _show(self, id: Id, reason: str | None) -> None:
        old, row = self.members.get(id), self._roster.rows.get(id)
        if reason is None and not self._policy.delivers(id):
            reason = "untrusted"
        if reason is not None:
            if old is not None:
                self.emit(MemberDown(self.members.pop(id), reason))
        elif row and id != self._own_id and (new := self._trusted(row.entry.member)) != old:
            self.members[new.id] = new
            self.emit(MemberUp(new) if old is None else MemberChanged(new))

    def _trusted(self, member: Member) -> Member:
        if member.name is None or not self._policy.is_anothers(member.name, member.id):
            return member
        return dataclasses.replace(member, name=None)
