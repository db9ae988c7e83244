"""systemd's notification protocol: one datagram for each change of state."""

import os
import socket
from contextlib import suppress
from typing import NoReturn

import trio


def notify(state: str) -> None:
    """Does nothing unless systemd started us."""
    if (path := os.environ.get("NOTIFY_SOCKET")) and hasattr(socket, "AF_UNIX"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.setblocking(False)
            sock.sendto(state.encode(), "\0" + path[1:] if path.startswith("@") else path)


async def feed_watchdog() -> NoReturn:
    """From the event loop itself, so that a node which hangs is restarted."""
    period = os.environ.get("WATCHDOG_USEC", "")
    is_ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    while is_ours and period.isascii() and period.isdigit() and int(period):
        notify("WATCHDOG=1")
        await trio.sleep(int(period) / 3e6)
    await trio.sleep_forever()
