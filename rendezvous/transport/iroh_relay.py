"""Whether an iroh endpoint has a relay. iroh retries for ever, and reports no failure itself."""

from collections.abc import Awaitable, Callable
from typing import NoReturn
from urllib.parse import urlsplit

import trio

from .._base.tasks import Bell

PATIENCE_SECONDS = 10.0
"""iroh may spend 5 s on probing relays, before it opens a connection to one."""
_PAUSE_SECONDS = 5.0


class RelayWatch:
    def __init__(self, online: Callable[[], Awaitable[None]], url: str | None) -> None:
        """`online` returns when a relay is connected. No `url` means the public ones."""
        self.fault: str | None = None
        """With its cure. iroh does not tell a relay that refuses from one that hangs."""
        # A URL may hold a password or a token, which a status must not show.
        self.name = urlsplit(url).netloc.rpartition("@")[2] if url else None
        self._online = online
        self._changed = Bell()

    async def check(self) -> None:
        with trio.move_on_after(PATIENCE_SECONDS):
            await self._online()
            self._set(None)
            return
        if self.name:
            cause = f"the relay at {self.name} refuses us or does not answer"
            cure = "check --relay, and that it is running"
        else:
            cause = "none of iroh's public relays answers"
            cure = "allow HTTPS out, or give --relay"
        self._set(f"{cause}, so peers behind NAT may be out of reach; {cure}")

    async def check_forever(self) -> NoReturn:
        while True:
            await self.check()
            if self.fault is None:
                await trio.sleep(_PAUSE_SECONDS)

    async def report_forever(self, report: Callable[[str | None], None]) -> NoReturn:
        while True:
            report(self.fault)
            await self._changed.wait()

    def _set(self, fault: str | None) -> None:
        if fault != self.fault:
            self.fault = fault
            self._changed.ring()
