"""The invariant of every scenario: a message is delivered once and in order, or counted as missed.

A life is one member from a start to its stop. The audit takes what each life broadcast and what
its reader was given, and holds that against how far the node says it has come with each author.
A message that the node has not come to yet may be on its way, so it is only counted.
"""

import bisect
from collections import Counter
from dataclasses import dataclass, field

from ..events import Message, Missed
from ..gossip.runs import Run
from ..messages.kinds import Scope
from ..swarm.delivery import Delivery
from ..topic import Topic, topic_parts

_MAX_BREACHES = 8


@dataclass(eq=False)
class Life:
    number: int
    id: bytes
    run_id: bytes
    runs: dict[bytes, Run]
    """The node's own table."""
    opened_at: float
    read: "dict[Life, int]"
    """A bit for each message of each author. A member with a history keeps this as it restarts."""
    sent_at: list[float] = field(default_factory=list)
    latest: "dict[Life, int]" = field(default_factory=dict)
    missed: Counter[bytes] = field(default_factory=Counter)
    has_lagged: bool = False
    """Its reader was told that it had fallen behind, so what it read proves nothing."""


class Audit:
    def __init__(self) -> None:
        self.breaches: list[str] = []
        self.missed = 0
        self._authors: list[Life] = []

    def begin(self, number: int, topic: Topic, now: float, previous: Life | None) -> Life:
        swarm = topic_parts(topic).swarm
        assert isinstance(swarm.spreader, Delivery)
        run_id, runs = swarm.sender.outbox.run_ids[Scope.SWARM], swarm.spreader.buffer.runs
        read = previous.read if previous is not None and swarm.archive is not None else {}
        return Life(number, topic.id, run_id, runs, now, read)

    def sent(self, author: Life, now: float) -> int:
        """Returns the message's place among its author's."""
        if not author.sent_at:
            self._authors.append(author)
        author.sent_at.append(now)
        return len(author.sent_at) - 1

    def delivered(self, reader: Life, author: Life, index: int, message: Message) -> None:
        read = reader.read.get(author, 0)
        if read >> index & 1:
            self._breach(reader, f"got a message of member {author.number} twice")
        reader.read[author] = read | 1 << index
        if not message.catch_up:
            if index < reader.latest.get(author, 0):
                self._breach(reader, f"got the messages of member {author.number} out of order")
            reader.latest[author] = index

    def told(self, reader: Life, missed: Missed) -> None:
        reader.missed[missed.author] += missed.count
        self.missed += missed.count

    def check_bounds(self, life: Life, topic: Topic) -> None:
        archive = topic_parts(topic).swarm.archive
        if archive is not None and archive.log.size_bytes > archive.log.config.max_bytes:
            self._breach(life, "has a history of over history.max_bytes")

    def end(self, reader: Life) -> None:
        """What it has passed without delivering must be just what it was told that it missed."""
        if reader.has_lagged:
            return
        passed_over: Counter[bytes] = Counter()
        for author in self._authors:
            run = reader.runs.get(author.run_id)
            if run is not None and run.is_placed and author.id != reader.id:
                first = min(run.start, _first_owed(author, reader))
                passed_over[author.id] += _unread(reader, author, first, run.next)
                passed_over[author.id] -= _in_holes(reader, author)
        for id in {**passed_over, **reader.missed}:
            if passed_over[id] != reader.missed[id]:
                self._breach(
                    reader,
                    f"was told of {reader.missed[id]} missed message(s) of {id.hex()[:8]}, "
                    f"but did not get {passed_over[id]}",
                )

    def unaccounted(self, running: list[Life]) -> int:
        """Owed to a running member, and neither delivered nor counted yet.

        Nobody is owed the last messages of an author that has gone, if no survivor knows of them.
        """
        count = 0
        for author in self._authors:
            places = {life: _next_of(life, author) for life in running}
            known = len(author.sent_at) if author in places else max(places.values(), default=0)
            for reader, place in places.items():
                if reader.id != author.id and not reader.has_lagged:
                    count += _unread(reader, author, max(place, _first_owed(author, reader)), known)
                    count += _in_holes(reader, author)
        return count

    def _breach(self, reader: Life, what: str) -> None:
        if len(self.breaches) < _MAX_BREACHES:
            self.breaches.append(f"member {reader.number} {what}")


def _first_owed(author: Life, reader: Life) -> int:
    return bisect.bisect_right(author.sent_at, reader.opened_at)


def _next_of(reader: Life, author: Life) -> int:
    run = reader.runs.get(author.run_id)
    return 0 if run is None else run.next


def _in_holes(reader: Life, author: Life) -> int:
    """Skipped, and left to catch-up for now."""
    run = reader.runs.get(author.run_id)
    holes = (hole.numbers for hole in run.holes) if run is not None else ()
    return sum(_unread(reader, author, hole.start, hole.stop) for hole in holes)


def _unread(reader: Life, author: Life, first: int, end: int) -> int:
    if end <= first:
        return 0
    read = reader.read.get(author, 0) >> first & (1 << end - first) - 1
    return end - first - read.bit_count()
