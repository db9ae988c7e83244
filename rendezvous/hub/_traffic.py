"""A topic's recent counts of messages, so that a dashboard has a past as soon as it opens."""

from collections import deque
from typing import NoReturn

import trio

from ..topic import Topic

_STEP_SECONDS = 5
_STEPS = 120
"""Ten minutes."""


class Traffic:
    def __init__(self, topic: Topic) -> None:
        self._topic = topic
        self._steps: dict[str, deque[int]] = {
            kind: deque(maxlen=_STEPS) for kind in ("received", "sent", "missed")
        }

    def fields(self) -> dict[str, object]:
        return {"step_seconds": _STEP_SECONDS} | {k: list(v) for k, v in self._steps.items()}

    async def run(self) -> NoReturn:
        totals = self._totals()
        while True:
            await trio.sleep(_STEP_SECONDS)
            before, totals = totals, self._totals()
            for kind, steps in self._steps.items():
                steps.append(totals[kind] - before[kind])

    def _totals(self) -> dict[str, int]:
        statistics = self._topic.statistics()
        return {kind: getattr(statistics, f"messages_{kind}") for kind in self._steps}
