"""A trio thread, the calls that run in it, and the blocks that it holds open."""

import atexit
import functools
import logging
import os
import sys
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, suppress
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import trio

from ..errors import ClosedError, StartupError

_Result = TypeVar("_Result")

_EXIT_SECONDS = 15.0
"""More than a topic and its node take to leave."""
_GRACE_STEPS = 8
"""More turns of the loop than a call takes that need not wait. They make `timeout=0` a poll."""

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Pending(Generic[_Result]):
    """Something that the host waits for, in its own way."""

    future: Future[_Result]
    cancel: Callable[[], object] = lambda: None
    """Asks for an early end. The future is done soon after, with a result or `CalledOff`."""


class CalledOff(Exception):
    pass


def closed_error() -> ClosedError:
    return ClosedError("this is closed; use it inside its block, or before closing it")


class TrioThread:
    def __init__(self) -> None:
        self.is_inherited = False
        """Whether we are a forked child, to which the thread did not come along."""
        self.ended = Future[None]()
        self._is_stopping = False
        started = Future[None]()
        # As a daemon it cannot hang the interpreter's exit, at which `_close_all` ends it.
        self._thread = threading.Thread(
            target=self._run, args=[started], name="rendezvous", daemon=True
        )
        self._thread.start()
        started.result()

    def check_process(self) -> None:
        if self.is_inherited:
            raise ClosedError(
                "this was opened before a fork, and belongs to the parent process; "
                "open the topic in the child instead"
            )

    def check_can_wait(self) -> None:
        if threading.current_thread() is self._thread:
            raise RuntimeError(
                "this would wait for the node's own thread, in which callbacks run; "
                "hand the work to another thread"
            )

    def soon(self, function: Callable[..., object], *arguments: object) -> bool:
        """Have a function that cannot fail run there. False if the thread has ended."""
        try:
            if not self.is_inherited:
                self._token.run_sync_soon(function, *arguments)
        except trio.RunFinishedError:
            return False
        return not self.is_inherited

    def now(self, function: Callable[[], _Result]) -> _Result:
        """Run a quick function there and return its result, or run it here once that has ended."""
        self.check_process()
        future = Future[_Result]()

        def run() -> None:
            try:
                future.set_result(function())
            except Exception as error:
                future.set_exception(error)

        if threading.current_thread() is self._thread or not self.soon(run):
            return function()
        return future.result()

    def start(
        self, function: Callable[..., Awaitable[_Result]], *arguments: Any, has_grace: bool = False
    ) -> Pending[_Result]:
        """With grace, a call that need not wait ends well even if it is cancelled at once."""
        self.check_process()
        self.check_can_wait()
        future, scopes = Future[_Result](), list[trio.CancelScope]()

        async def run() -> None:
            try:
                with scopes[0]:
                    future.set_result(await function(*arguments))
            except trio.Cancelled:
                future.set_exception(closed_error())
                raise
            except BaseException as error:
                future.set_exception(error)
            if not future.done():
                future.set_exception(CalledOff())

        def spawn() -> None:
            scopes.append(trio.CancelScope())
            if self._is_stopping:
                future.set_exception(closed_error())
            else:
                self._nursery.start_soon(run)

        async def cancel_shortly() -> None:
            for _ in range(_GRACE_STEPS):
                await trio.lowlevel.checkpoint()
            scopes[0].cancel()

        def cancel() -> None:
            if has_grace and not self._is_stopping:
                self._nursery.start_soon(cancel_shortly)
            else:
                scopes[0].cancel()

        if not self.soon(spawn):
            raise closed_error()
        return Pending(future, functools.partial(self.soon, cancel))

    def stop(self) -> None:
        self.soon(self._stop)

    def join(self) -> None:
        self._thread.join()

    def _stop(self) -> None:
        self._is_stopping = True
        self._nursery.cancel_scope.cancel()

    def _run(self, started: Future[None]) -> None:
        async def main() -> None:
            async with trio.open_nursery() as self._nursery:
                self._token = trio.lowlevel.current_trio_token()
                started.set_result(None)
                await trio.sleep_forever()

        try:
            trio.run(main)
        except Exception as error:
            if started.done():
                raise
            started.set_exception(StartupError(f"cannot start the node's event loop: {error}"))
        finally:
            self.ended.set_result(None)


class Held(Generic[_Result]):
    """An `async with` block that a trio thread keeps open, from now until `close`."""

    def __init__(
        self,
        open_block: Callable[[], AbstractAsyncContextManager[_Result]],
        parent: "Held[Any] | None" = None,
    ) -> None:
        """With no parent it has a thread of its own. A parent closes its children first."""
        self.thread: TrioThread = parent.thread if parent else TrioThread()
        self.opened = Pending(Future[_Result]())
        self._parent = parent
        self._children: set[Held[Any]] = set()
        self._failure: BaseException | None = None
        self._left = Future[None]()
        self._must_leave, self._has_left = trio.Event(), trio.Event()
        if parent is None:
            _roots.add(self)
        self.thread.start(self._hold, open_block).future.add_done_callback(self._end)

    def close(self) -> Pending[None]:
        """Leave the block. Call `finish` once that is done."""
        if self.thread.is_inherited:
            (done := Future[None]()).set_result(None)
            return Pending(done)
        self.thread.check_can_wait()
        self.thread.soon(self._must_leave.set)
        return Pending(self._left if self._parent else self.thread.ended)

    def finish(self) -> None:
        """Raises what ended the block, if that was a fault."""
        if self._parent is None and not self.thread.is_inherited:
            self.thread.join()
        failure, self._failure = self._failure, None
        if failure is not None:
            raise failure

    async def _hold(self, open_block: Callable[[], AbstractAsyncContextManager[_Result]]) -> None:
        siblings = self._parent._children if self._parent else set()
        if self._parent and self._parent._must_leave.is_set():
            raise closed_error()
        siblings.add(self)
        try:
            async with open_block() as value:
                self.opened.future.set_result(value)
                await self._must_leave.wait()
                for child in self._children:
                    child._must_leave.set()
                while self._children:
                    await next(iter(self._children))._has_left.wait()
        finally:
            siblings.remove(self)
            self._has_left.set()

    def _end(self, call: Future[None]) -> None:
        if not self.opened.future.done():
            self.opened.future.set_exception(call.exception() or closed_error())
        elif not isinstance(error := call.exception(), ClosedError | None):
            self._failure = error
            _log.error("the node has stopped: %r", error)
        self._left.set_result(None)
        if self._parent is None:
            _roots.discard(self)
            self.thread.stop()


_roots: set[Held[Any]] = set()


@atexit.register
def _close_all() -> None:
    """What the program never closed gets its flush, and so its warnings."""
    for closing in [held.close() for held in _roots.copy()]:
        with suppress(TimeoutError):
            closing.future.result(_EXIT_SECONDS)


def _disown_all() -> None:
    while _roots:
        _roots.pop().thread.is_inherited = True


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_disown_all)
