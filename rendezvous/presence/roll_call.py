"""Finds the members that have gone unnoticed, because their neighbours went with them.

That happens in every split. So some time after losing a neighbour a node opens a roll call, and
each node that hears of it opens it too. Each names itself and its neighbours, by the starts of
their keys, and passes on the names that are new to it. Whoever is not named by the end is absent.

Nothing here is signed. A liar can keep a dead member listed, but cannot stop a name that has
another way through the swarm.
"""

import math
from collections.abc import Iterable, Iterator
from random import Random

from .._base.tables import drop_oldest
from ..errors import ProtocolError
from .roster import MAX_MEMBERS, Roster

ID_BYTES = 8
NAME_BYTES = 6

_OPEN_SECONDS = 10.0
_QUIET_SECONDS = 4.0
"""It stays open for this long after the last new name, and while a neighbour has not answered."""
_LONGEST_SECONDS = 60.0
_SEND_SECONDS = 0.25
_WISH_SECONDS = 6.0
"""By then those that have lost neighbours have found new ones, and a suspicion has run out."""
_LEAST_GAP_SECONDS = 4.0
_NAMES_PER_GAP_SECOND = 25
_LEAST_PERIOD_SECONDS = 300.0
"""With no loss to prompt one, a roll call comes after this, or a second for each member."""
_MAX_IDS = 256


class RollCall:
    def __init__(self, roster: Roster, own_id: bytes, random: Random, now: float) -> None:
        self.sends: list[tuple[bytes, bytes]] = []
        """For the owner to take: each neighbour, and the body for it."""
        self._roster = roster
        self._own_id = own_id
        self._random = random
        self._neighbors: dict[bytes, None] = {}
        self._id = b""
        self._is_ours = False
        self._ids: dict[bytes, None] = {}
        """Of recent roll calls. Those that overlap are taken as one."""
        self._members: dict[bytes, bytes] = {}
        """The keys of the roster, by their names."""
        self._named: set[bytes] = set()
        self._unknown: set[bytes] = set()
        """Names whose entries may yet come. Once it is full, any name may have been heard."""
        self._unsent: dict[bytes, set[bytes]] = {}
        """For each neighbour that takes part."""
        self._unanswered: set[bytes] = set()
        self._id_from: dict[bytes, bytes] = {}
        """The id that each neighbour has last sent, since we opened."""
        self._due: dict[bytes, None] = {}
        self._send_at = self._closes_at = math.inf
        self._opened_at = self._earliest = -math.inf
        self._wished_at = math.inf
        self._last_wish_at = -math.inf
        self._routine_at = now + self._period()

    @property
    def deadline(self) -> float:
        return min(self._send_at, self._closes_at if self._is_open else self._opens_at)

    @property
    def _is_open(self) -> bool:
        return self._closes_at < math.inf

    @property
    def _opens_at(self) -> float:
        return min(max(self._wished_at, self._earliest), self._routine_at)

    def wish(self, now: float, *, after_a_loss: bool) -> None:
        """Have a roll call soon. The larger the swarm, the further apart they are."""
        at = now + _WISH_SECONDS if after_a_loss else now
        self._wished_at, self._last_wish_at = min(self._wished_at, at), max(self._last_wish_at, at)

    def neighbor_up(self, peer: bytes, now: float) -> None:
        self._neighbors[peer] = None
        if self._is_open:
            self._hear([peer[:NAME_BYTES]], None, now)
            self._include(peer, now)
            self._unanswered.add(peer)

    def neighbor_down(self, peer: bytes) -> None:
        for table in (self._neighbors, self._unsent, self._id_from, self._due):
            table.pop(peer, None)
        self._unanswered.discard(peer)

    def learned(self, id: bytes, now: float, *, is_fresh: bool) -> None:
        """A member has been listed. A fresh entry is as good as an answer."""
        if self._is_open:
            self._members[name := id[:NAME_BYTES]] = id
            if is_fresh or name in self._unknown or len(self._unknown) >= MAX_MEMBERS:
                self._hear([name], None, now)

    def receive(self, peer: bytes, body: bytes, now: float) -> None:
        id, names = decode_roll(body)
        if peer not in self._neighbors:
            return
        is_new = id not in self._ids
        # A neighbour that has opened another call has forgotten our names, and waits for them.
        has_reopened = self._id_from.get(peer, id) != id
        if is_new and not self._is_open:
            self._open(id, now, is_ours=False)
        elif is_new or has_reopened or peer not in self._unsent:
            self._include(peer, now)
            if is_new and now > self._opened_at + _WISH_SECONDS / 2:
                self._repeat(now)
        self._ids[id], self._id_from[peer] = None, id
        drop_oldest(self._ids, _MAX_IDS)
        self._unanswered.discard(peer)
        self._hear(names, peer, now)

    def tick(self, now: float) -> None:
        if now >= self._closes_at:
            if self._unanswered and now < self._opened_at + _LONGEST_SECONDS:
                self._closes_at = now + 1
            else:
                self._close(now)
        elif not self._is_open and now >= self._opens_at:
            if any(id != self._own_id for id in self._roster.rows):
                self._open(self._random.randbytes(ID_BYTES), now, is_ours=True)
            else:
                self._wished_at, self._routine_at = math.inf, now + self._period()
        if now >= self._send_at:
            self.sends += self._bodies()
            self._send_at = math.inf

    def postpone(self, until: float) -> None:
        self._closes_at = max(self._closes_at, until)

    def _repeat(self, now: float) -> None:
        """Our names may be older than the loss behind a later roll call, so another follows it."""
        self._earliest = now + _OPEN_SECONDS + _QUIET_SECONDS * self._random.uniform(1, 2)
        # The end of the later call may still reach us, and that must not count as the next one.
        self.wish(self._earliest, after_a_loss=False)

    def _open(self, id: bytes, now: float, *, is_ours: bool) -> None:
        self._id, self._ids[id], self._is_ours = id, None, is_ours
        self._opened_at, self._closes_at = now, now + _OPEN_SECONDS
        is_met = self._last_wish_at - _WISH_SECONDS / 2 <= now
        self._wished_at = math.inf if is_met else self._last_wish_at
        self._members = {id[:NAME_BYTES]: id for id in self._roster.rows}
        self._named, self._unknown, self._unsent, self._id_from = set(), set(), {}, {}
        self._hear([id[:NAME_BYTES] for id in (self._own_id, *self._neighbors)], None, now)
        self._unanswered = set(self._neighbors)
        for peer in self._neighbors:
            self._include(peer, now)

    def _close(self, now: float) -> None:
        """Names that come later still count, until the next roll call opens."""
        for id, row in list(self._roster.rows.items()):
            if row.is_listed and id != self._own_id and id[:NAME_BYTES] not in self._named:
                # Neighbours do not answer a roll call that is over for them, so it takes a new one.
                if self._unanswered and not self._is_ours:
                    self.wish(now, after_a_loss=False)
                else:
                    self._roster.set_listed(id, False)
        self._closes_at, self._unknown = math.inf, set()
        gap = max(_LEAST_GAP_SECONDS, len(self._named) / _NAMES_PER_GAP_SECOND)
        self._earliest = max(self._earliest, now + gap)
        self._routine_at = now + self._period()

    def _period(self) -> float:
        return max(_LEAST_PERIOD_SECONDS, len(self._roster)) * self._random.uniform(1, 1.5)

    def _include(self, peer: bytes, now: float) -> None:
        self._unsent[peer] = set(self._named)
        self._send_soon(peer, now)

    def _hear(self, names: Iterable[bytes], sender: bytes | None, now: float) -> None:
        heard = set(names)
        if sender is not None:
            self._unsent[sender] -= heard
        unheard = heard - self._named
        new = {name for name in unheard if name in self._members}
        if self._is_open and len(self._unknown) < MAX_MEMBERS:
            self._unknown |= unheard - new
        if not new:
            return
        self._named |= new
        for name in sorted(new):
            row = self._roster.rows.get(id := self._members[name])
            if row is not None and row.is_absent:
                self._roster.set_listed(id, True)
        for peer, unsent in self._unsent.items():
            if peer != sender:
                unsent |= new
                self._send_soon(peer, now)
        self.postpone(min(now + _QUIET_SECONDS, self._opened_at + _LONGEST_SECONDS))

    def _send_soon(self, peer: bytes, now: float) -> None:
        self._due[peer] = None
        self._send_at = min(self._send_at, now + _SEND_SECONDS)

    def _bodies(self) -> Iterator[tuple[bytes, bytes]]:
        due, self._due = self._due, {}
        for peer in due:
            yield peer, self._id + b"".join(sorted(self._unsent[peer]))
            self._unsent[peer].clear()


def decode_roll(body: bytes) -> tuple[bytes, list[bytes]]:
    count, rest = divmod(len(body) - ID_BYTES, NAME_BYTES)
    if rest or not 0 <= count <= 2 * MAX_MEMBERS:
        raise ProtocolError("a roll call is malformed")
    starts = range(ID_BYTES, len(body), NAME_BYTES)
    return body[:ID_BYTES], [body[at : at + NAME_BYTES] for at in starts]
