"""Runs trio on virtual time, in an order that depends on a seed alone."""

import gc
import heapq
import math
from collections.abc import Awaitable, Callable
from typing import Any, NoReturn, TypeVar

import trio
from trio._core import _run

_Result = TypeVar("_Result")

TICK_SECONDS = 0.005
"""Timers and arrivals are rounded up to this, so that one turn of the loop serves many."""
_PAST_ROUNDING = 1e-9


class VirtualClock(trio.abc.Clock):
    """Jumps to the next tick at which anything happens, whenever every task is waiting.

    It also makes the calls that deliver packets. Waking a task for each would take most of a run.
    For that, and for a repeatable order, it reaches into trio's private scheduler.
    """

    def __init__(self) -> None:
        self.now = 0.0
        self._due: dict[int, list[tuple[Callable[..., None], tuple[Any, ...]]]] = {}
        self._ticks: list[int] = []
        self._failure: BaseException | None = None
        self._failed = trio.Event()

    def start_clock(self) -> None:
        pass

    def current_time(self) -> float:
        return self.now

    def deadline_to_sleep_time(self, deadline: float) -> float:
        runner = _run.GLOBAL_RUN_CONTEXT.runner
        while deadline > self.now and self._ticks and self._ticks[0] * TICK_SECONDS <= deadline:
            tick = heapq.heappop(self._ticks)
            self.now = max(self.now, tick * TICK_SECONDS + _PAST_ROUNDING)
            try:
                for callback, arguments in self._due.pop(tick):
                    callback(*arguments)
            except BaseException as error:  # From here it would bring down trio itself.
                self._failure = self._failure or error
                self._failed.set()
            if runner.runq:
                return 0.0
            deadline = runner.deadlines.next_deadline()
        if deadline == math.inf:
            return math.inf
        if deadline > self.now:
            self.now = math.ceil(deadline / TICK_SECONDS) * TICK_SECONDS + _PAST_ROUNDING
        return 0.0

    def call_at(self, time: float, callback: Callable[..., None], *arguments: Any) -> None:
        tick = math.ceil(time / TICK_SECONDS)
        if (calls := self._due.get(tick)) is None:
            calls = self._due[tick] = []
            heapq.heappush(self._ticks, tick)
        calls.append((callback, arguments))

    async def raise_failure(self) -> NoReturn:
        """Raise, in a task, the first exception that a call lets out."""
        await self._failed.wait()
        assert self._failure is not None
        raise self._failure


def run_virtually(main: Callable[[], Awaitable[_Result]], seed: int) -> _Result:
    # trio shuffles the tasks that are ready. These two private names are the hook that it keeps
    # for pytest-trio to make that repeatable.
    flag = "_ALLOW_DETERMINISTIC_SCHEDULING"
    previous_flag, previous_state = getattr(_run, flag), _run._r.getstate()
    setattr(_run, flag, True)
    _run._r.seed(seed)
    # Many nodes keep many objects alive, and the collector's default pace would scan them often.
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000, 20, 20)
    try:
        return trio.run(main, clock=VirtualClock())
    finally:
        setattr(_run, flag, previous_flag)
        gc.set_threshold(*thresholds)
        _run._r.setstate(previous_state)
