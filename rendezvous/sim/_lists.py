"""Holds the members' lists of each other against who is really there."""

import math

import trio

from ..events import Event, MemberDown
from ..topic import Topic, topic_parts
from ._result import percentile


class Lists:
    def __init__(self) -> None:
        self.false_downs = 0
        self._running: dict[bytes, Topic] = {}
        self._has_stopped: set[bytes] = set()
        self._ends: list[tuple[str, bytes, float]] = []
        self._last_down_at: dict[bytes, float] = {}

    def opened(self, topic: Topic) -> None:
        members = topic_parts(topic).swarm.members
        assert members is not None
        self._running[topic.id], tell_readers = topic, members.view.emit
        self._ends = [end for end in self._ends if end[1] != topic.id]

        def emit(event: Event) -> None:
            tell_readers(event)
            if isinstance(event, MemberDown) and self._running.get(topic.id) is topic:
                self._last_down_at[event.member.id] = trio.current_time()
                self.false_downs += int(event.member.id not in self._has_stopped)

        members.view.emit = emit

    def closing(self, topic: Topic, how: str) -> None:
        del self._running[topic.id]
        self._has_stopped.add(topic.id)
        self._ends.append((how, topic.id, trio.current_time()))

    def metrics(self) -> dict[str, float | None]:
        """Nodes that are not the scenario's own, such as a rogue, are left out."""
        present = {id for id, topic in self._running.items() if _is_present(topic)}
        gone, wrong, ghosts = self._has_stopped - self._running.keys(), 0, set[bytes]()
        for id, topic in self._running.items():
            listed = topic.members.keys()
            ghosts |= (its := gone & listed)
            wrong += int(bool(its or present - listed - {id}))
        known: dict[str, list[float]] = {"leave": [], "crash": []}
        for how, id, at in self._ends:
            last = math.inf if id in ghosts else self._last_down_at.get(id, at)
            known[how].append(max(last - at, 0))
        return {
            "wrong_lists": wrong,
            "false_downs": self.false_downs,
            **{f"{how}_known_s.p95": percentile(times, 0.95) for how, times in known.items()},
        }


def _is_present(topic: Topic) -> bool:
    return topic_parts(topic).node.config.presence
