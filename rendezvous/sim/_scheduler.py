"""Two things that trio's scheduler does not offer, done through its private fields.

Before a task's step, the scheduler keeps what it will call in `_next_send_fn` and `_next_send`.
After the step, the task has yielded either a request to run again, or a request to sleep together
with a function that can abort that sleep.
"""

import types
from collections.abc import Callable, Coroutine, Generator
from typing import Any

import trio
from trio._core import _run, _traps

_SLEEP_THROUGH_CANCELLATION = _traps.WaitTaskRescheduled(lambda _: trio.lowlevel.Abort.FAILED)


def put_step_aside(task: trio.lowlevel.Task) -> Callable[[], None]:
    """Make a task that is about to run sleep instead. The result lets it take that step."""
    step = task._next_send_fn, task._next_send
    task._next_send_fn = lambda _: _SLEEP_THROUGH_CANCELLATION

    def release() -> None:
        trio.lowlevel.reschedule(task)
        task._next_send_fn, task._next_send = step

    return release


class Standby:
    """A sleeping task in whose name the clock can start a coroutine.

    Most such coroutines end without waiting, and then the task never wakes, which saves a turn of
    the event loop for each packet. One that does wait goes on as part of the task.
    """

    def __init__(self) -> None:
        self.task: trio.lowlevel.Task | None = None
        """The task, for as long as it sleeps with nothing to do."""
        self._adopted: Coroutine[Any, Any, None] | None = None
        self._error: BaseException | None = None

    @types.coroutine
    def wait(self) -> Generator[Any, Any, None]:
        """Return at `wake`, or when a coroutine that had to wait has ended."""
        self.task = trio.lowlevel.current_task()
        outcome = yield _traps.WaitTaskRescheduled(self._abort)
        adopted, error, self._adopted, self._error = self._adopted, self._error, None, None
        if error is not None:
            raise error
        if adopted is None:
            outcome.unwrap()
            return
        try:
            while True:
                outcome = yield adopted.send(outcome)
        except StopIteration:
            return

    def wake(self) -> None:
        if (task := self.task) is not None:
            self.task = None
            trio.lowlevel.reschedule(task)

    def start(self, coroutine: Coroutine[Any, Any, None]) -> None:
        """Only the clock may call this, and only while there is a `task`."""
        task, self.task = self.task, None
        assert task is not None
        abort, task._abort_func = task._abort_func, None
        _run.GLOBAL_RUN_CONTEXT.task = task
        try:
            request = task.context.run(coroutine.send, None)
        except StopIteration:
            self.task = task
        except BaseException as error:
            self._error, abort = error, None
        else:
            self._adopted = coroutine
            abort = request.abort_func if type(request) is _traps.WaitTaskRescheduled else None
        finally:
            del _run.GLOBAL_RUN_CONTEXT.task
        if abort is None:
            trio.lowlevel.reschedule(task)
        else:
            task._abort_func = abort
            task._attempt_delivery_of_any_pending_cancel()

    def _abort(self, _: object) -> trio.lowlevel.Abort:
        self.task = None
        return trio.lowlevel.Abort.SUCCEEDED
