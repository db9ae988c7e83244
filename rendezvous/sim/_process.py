"""A host's process: the tasks that belong to it, and freezing them all.

A task belongs to the process that its context names, so it inherits that from whoever starts it.
When trio is about to run a task of a frozen process, that step is put aside until the thaw. The
task's timers still expire meanwhile, and it learns of that when it runs again, as a real one would.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import trio

from ._scheduler import put_step_aside
from ._time import VirtualClock

_OWNER: ContextVar["Process | None"] = ContextVar("process", default=None)


class Process(trio.abc.Instrument):
    """It is installed as an instrument only while it is frozen, so otherwise it costs nothing."""

    def __init__(self, clock: VirtualClock) -> None:
        self.is_paused = False
        self._clock = clock
        self._resume_at = 0.0
        self._postponed: dict[Callable[[], None], None] = {}
        """At most one call for each task, and two for each socket."""

    @contextmanager
    def running(self) -> Iterator[None]:
        token = _OWNER.set(self)
        try:
            yield
        finally:
            _OWNER.reset(token)

    def pause(self, seconds: float) -> None:
        """Of two pauses that overlap, the later end counts."""
        resume_at = self._clock.now + seconds
        if seconds > 0 and (not self.is_paused or resume_at > self._resume_at):
            self.is_paused, self._resume_at = True, resume_at
            trio.lowlevel.add_instrument(self)
            self._clock.call_at(resume_at, self._end_pause, resume_at)

    def resume(self) -> None:
        if self.is_paused:
            self.is_paused = False
            trio.lowlevel.remove_instrument(self)
            postponed, self._postponed = self._postponed, {}
            for call in postponed:
                call()

    def on_resume(self, call: Callable[[], None]) -> None:
        self._postponed[call] = None

    def before_task_step(self, task: trio.lowlevel.Task) -> None:
        if task.context.get(_OWNER) is self:
            self.on_resume(put_step_aside(task))

    def _end_pause(self, resume_at: float) -> None:
        if resume_at == self._resume_at:
            self.resume()
