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


@asynccontextmanager
async def open_background() -> AsyncIterator[trio.Nursery]:
    """A nursery whose tasks live exactly as long as the block.

    They are shielded from outside cancellation, so that a block which is being cancelled can
    still use them to say goodbye. A lone exception comes out as itself, not in a group.
    """
    scope = trio.CancelScope(shield=True)

    async def host(task_status: trio.TaskStatus[trio.Nursery]) -> None:
        with scope:
            async with trio.open_nursery() as nursery:
                task_status.started(nursery)
                await trio.sleep_forever()

    try:
        async with trio.open_nursery() as outer:
            try:
                # A cancelled `start` waits for its task to end, and this one would not.
                with trio.CancelScope(shield=True):
                    nursery = await outer.start(host)
                assert isinstance(nursery, trio.Nursery)
                yield nursery
            finally:
                scope.cancel()
        return
    except BaseExceptionGroup as group:
        error: BaseException = group
        while isinstance(error, BaseExceptionGroup) and len(error.exceptions) == 1:
            error = error.exceptions[0]
    # Raised out here so that the group does not become the error's context.
    raise error
