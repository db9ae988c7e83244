"""Tells a program that enters one of our blocks outside trio which module it wants."""

import sys
from contextlib import AbstractAsyncContextManager
from types import TracebackType
from typing import NoReturn, TypeVar

import trio

_Value = TypeVar("_Value")


def is_under_asyncio() -> bool:
    if trio.lowlevel.in_trio_task() or (asyncio := sys.modules.get("asyncio")) is None:
        return False
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


class TrioOnly(AbstractAsyncContextManager[_Value]):
    def __init__(self, name: str, block: AbstractAsyncContextManager[_Value]) -> None:
        self._name = name
        self._block = block

    async def __aenter__(self) -> _Value:
        if not trio.lowlevel.in_trio_task():
            raise RuntimeError(self._advice())
        return await self._block.__aenter__()

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> bool | None:
        return await self._block.__aexit__(kind, error, traceback)

    def __enter__(self) -> NoReturn:
        raise TypeError(self._advice())

    def __exit__(self, *_: object) -> None:
        pass

    def __await__(self) -> NoReturn:
        raise TypeError(self._advice())

    def _advice(self) -> str:
        name = self._name
        if trio.lowlevel.in_trio_task():
            return f"write `async with rendezvous.{name}(...)`"
        if is_under_asyncio():
            return f"rendezvous.{name} is for trio; under asyncio, use rendezvous.aio.{name}"
        return f"rendezvous.{name} is for trio; with no event loop, use rendezvous.sync.{name}"
