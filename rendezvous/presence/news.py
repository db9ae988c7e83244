"""Which changes each neighbour has yet to be told of.

A queue holds ids, so it cannot outgrow the roster, and what is sent is each one's latest row. In a
busy swarm joins wait for a moment: they then share frames, and fewer cross on a link.
"""

import math
from dataclasses import dataclass, field

from .._base import cbor
from .comparison import pack_row
from .roster import Roster

_LONGEST_GAP_SECONDS = 1.0
_MEMBERS_PER_GAP_SECOND = 200


@dataclass
class _Queue:
    urgent: dict[bytes, None] = field(default_factory=dict)
    due: dict[bytes, None] = field(default_factory=dict)
    waiting: dict[bytes, None] = field(default_factory=dict)


class News:
    def __init__(self, roster: Roster) -> None:
        self.deadline = math.inf
        self._roster = roster
        self._queues: dict[bytes, _Queue] = {}
        self._quiet_until = -math.inf

    def neighbor_up(self, peer: bytes) -> None:
        self._queues[peer] = _Queue()

    def neighbor_down(self, peer: bytes) -> None:
        self._queues.pop(peer, None)

    def tell(self, peer: bytes, id: bytes) -> None:
        if (queue := self._queues.get(peer)) is not None:
            queue.urgent[id] = None

    def spread(self, id: bytes, sender: bytes | None, now: float, *, is_urgent: bool) -> None:
        for peer, queue in self._queues.items():
            if peer != sender:
                (queue.urgent if is_urgent else queue.waiting)[id] = None
        if not is_urgent:
            self.deadline = min(self.deadline, max(now, self._quiet_until))

    def spare(self, peer: bytes, id: bytes) -> None:
        """That neighbour has our latest row of this member."""
        if (queue := self._queues.get(peer)) is not None:
            for table in (queue.urgent, queue.due, queue.waiting):
                table.pop(id, None)

    def tick(self, now: float) -> None:
        if now >= self.deadline:
            gap = min(len(self._roster) / _MEMBERS_PER_GAP_SECOND, _LONGEST_GAP_SECONDS)
            self.deadline, self._quiet_until = math.inf, now + gap
            rows = self._roster.rows
            for queue in self._queues.values():
                queue.due |= queue.waiting
                queue.waiting.clear()
                if len(queue.due) > 2 * len(rows):
                    queue.due = {id: None for id in queue.due if id in rows}

    def ready(self) -> list[bytes]:
        return [peer for peer, queue in self._queues.items() if queue.urgent or queue.due]

    def take(self, peer: bytes, limit: int) -> bytes | None:
        """A body of about `limit` bytes at most, if there is anything for that neighbour."""
        items, queue = [], self._queues.get(peer)
        for table in (queue.urgent, queue.due) if queue else ():
            while table and limit > 0:
                del table[id := next(iter(table))]
                if (row := self._roster.rows.get(id)) is not None:
                    items.append(pack_row(row))
                    limit -= len(row.entry.signed) + len(row.suspicion)
        return cbor.encode(items) if items else None
