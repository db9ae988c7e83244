"""Small patterns over trio that every layer uses."""

import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio


class Bell:
    """Wakes whoever is waiting now. Waiters check their own condition, in a loop."""

    __slots__ = ("_lot",)

    def __init__(self) -> None:
        self._lot = trio.lowlevel.ParkingLot()

    @property
    def has_waiters(self) -> bool:
        return bool(self._lot)

    def ring(self) -> None:
        if self._lot:
            self._lot.unpark_all()

    async def wait(self, deadline: float = math.inf) -> None:
        """Return at the next ring, or at `deadline` on trio's clock."""
        if deadline == math.inf:
            await self._lot.park()
        else:
            with trio.move_on_at(deadline):
                await self._lot.park()


class Seldom:
    """Lets a warning through once a minute."""

    def __init__(self) -> None:
        self._due_at = -math.inf

    def is_due(self) -> bool:
        if (now := trio.current_time()) < self._due_at:
            return False
        self._due_at = now + 60
        return True


class Alarm:
    """Wakes one task at the earliest of the deadlines that it has been given."""

    def __init__(self) -> None:
        self._deadline = math.inf
        self._scope: trio.CancelScope | None = None

    def advance_to(self, deadline: float) -> None:
        """Ring no later than `deadline`."""
        if deadline < self._deadline:
            self._deadline = deadline
            if self._scope is not None:
                self._scope.deadline = deadline

    async def wait(self) -> None:
        """Return when it rings, which unsets it."""
        with trio.CancelScope(deadline=self._deadline) as self._scope:
            await trio.sleep_forever()
        self._scope, self._deadline = None, math.inf


def lone_error(error: BaseException) -> BaseException:
    """The error without the groups that nurseries have put around it alone."""
    while isinstance(error, BaseExceptionGroup) and len(error.exceptions) == 1:
        error = error.exceptions[0]
    return error


def _with_failure(raised: BaseException | None, failure: BaseException) -> BaseException:
    """A task's failure cancels the block, and that cancellation is not an error of the block."""
    if isinstance(raised, BaseExceptionGroup) and raised.subgroup(trio.Cancelled):
        raised = raised.split(trio.Cancelled)[1]
    if raised is None or isinstance(raised, trio.Cancelled):
        return failure
    return BaseExceptionGroup("the block and a background task both failed", [raised, failure])


@asynccontextmanager
async def open_background() -> AsyncIterator[trio.Nursery]:
    """A nursery whose tasks live exactly as long as the block.

    They are shielded from outside cancellation, so that a block which is being cancelled can
    still use them to say goodbye. What the block raises comes out unchanged. A task's lone
    exception comes out as itself, and in one group with the block's if both failed.
    """
    scope = trio.CancelScope(shield=True)

    async def host(task_status: trio.TaskStatus[trio.Nursery]) -> None:
        with scope:
            async with trio.open_nursery() as nursery:
                task_status.started(nursery)
                await trio.sleep_forever()

    error: BaseException | None = None
    try:
        async with trio.open_nursery() as outer:
            try:
                # A cancelled `start` waits for its task to end, and this one would not.
                with trio.CancelScope(shield=True):
                    nursery = await outer.start(host)
                assert isinstance(nursery, trio.Nursery)
                yield nursery
            except BaseException as raised:
                # Kept from the nursery, which would wrap it, and rebuild it if it is a group.
                error = raised
            finally:
                scope.cancel()
    except BaseExceptionGroup as group:
        error = _with_failure(error, lone_error(group))
    if error is not None:
        # Raising sets the context to whatever our caller is handling, so it is put back.
        context = error.__context__
        try:
            raise error
        finally:
            error.__context__ = context
            del error, context  # The traceback holds this frame, which would make a cycle.
