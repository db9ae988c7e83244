"""When to try again the neighbours that vanished without a goodbye, or that our last run had.

After a partition they are the shortest way back to the other side, and need no DHT.
"""

import math
from dataclasses import dataclass
from random import Random

from .._base.tables import drop_oldest
from ..peers import Peer

MAX_PEERS = 8
_FIRST_WAIT_SECONDS = 0.25
_MAX_WAIT_SECONDS = 60.0


@dataclass(slots=True)
class _Lost:
    peer: Peer
    give_up_at: float
    due_at: float
    wait: float = _FIRST_WAIT_SECONDS


class Redials:
    def __init__(self, duration: float, random: Random) -> None:
        self.deadline = math.inf
        self._duration = duration
        self._random = random
        self._lost: dict[bytes, _Lost] = {}

    def add(self, peer: Peer, now: float, wait: float = _FIRST_WAIT_SECONDS) -> None:
        if self._duration:
            self._lost[peer.id] = _Lost(peer, now + self._duration, now + wait)
            self.deadline = min(self.deadline, now + wait)
            drop_oldest(self._lost, MAX_PEERS)

    def discard(self, peer: bytes) -> None:
        self._lost.pop(peer, None)

    def peers(self) -> list[Peer]:
        return [lost.peer for lost in self._lost.values()]

    def take_due(self, now: float) -> list[Peer]:
        if now < self.deadline:
            return []
        self._lost = {id: lost for id, lost in self._lost.items() if now < lost.give_up_at}
        due = [lost for lost in self._lost.values() if lost.due_at <= now]
        for lost in due:
            lost.wait = min(2 * lost.wait, _MAX_WAIT_SECONDS)
            lost.due_at = now + lost.wait * self._random.uniform(0.5, 1)
        self.deadline = min((lost.due_at for lost in self._lost.values()), default=math.inf)
        return [lost.peer for lost in due]
