"""Gives a topic's last messages their chance before we leave, and tells of those that had none."""

import logging

import trio

from ..transport import Link
from .joiner import Joiner
from .neighbors import Neighbors
from .sender import Sender
from .spreader import Spreader

_QUIET_SECONDS = 0.9
"""Without progress. With the goodbyes that follow, a program still ends in about a second."""
_REDIAL_SECONDS = 3.0
"""A dial and a join take five round trips."""
_LONGEST_SECONDS = 8.0
"""Docker kills a container 10 s after asking it to stop."""
_LOOK_SECONDS = 0.05
_ROUND_TRIPS = 3
"""Each is timed with its queue, so one should do unless the link slows down."""

_log = logging.getLogger(__name__)


async def linger(
    sender: Sender, spreader: Spreader, neighbors: Neighbors, joiner: Joiner, links: list[Link]
) -> None:
    """Wait for our messages, and what is on `links`, to arrive, even if we are being cancelled."""
    has_messages = bool(sender.outbox or spreader.unconfirmed)
    if not (has_messages or links):
        return
    with trio.move_on_after(_LONGEST_SECONDS, shield=True):
        async with trio.open_nursery() as nursery:
            for link in links:
                nursery.start_soon(_wait_read, link)
            if has_messages:
                await _wait_confirmed(sender, spreader, neighbors, joiner)


async def _wait_read(link: Link) -> None:
    """A closed socket answers the peer's next frame with a reset, which drops what is unsent."""
    with trio.move_on_after(_QUIET_SECONDS + _ROUND_TRIPS * link.window.round_trip):
        await link.confirm()


async def _wait_confirmed(
    sender: Sender, spreader: Spreader, neighbors: Neighbors, joiner: Joiner
) -> None:
    async def flush() -> None:
        await sender.wait_sent()
        await spreader.wait_confirmed()
        nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(flush)
        await _wait_while_moving(spreader, neighbors)
        if not neighbors.ids:
            with trio.move_on_after(_REDIAL_SECONDS):
                await joiner.redial_now()
            await _wait_while_moving(spreader, neighbors)
        nursery.cancel_scope.cancel()


async def _wait_while_moving(spreader: Spreader, neighbors: Neighbors) -> None:
    progress, looks = spreader.progress, 0
    while neighbors.ids and looks * _LOOK_SECONDS < _QUIET_SECONDS:
        await trio.sleep(_LOOK_SECONDS)
        looks = looks + 1 if progress == spreader.progress else 0
        progress = spreader.progress


def warn_of_losses(unsent: int, unconfirmed: int, *, is_kept: bool) -> None:
    hint = (
        ". Peers with a history will fetch the broadcasts after our next start" if is_kept else ""
    )
    if unsent:
        _log.warning(
            "%d message(s) were never sent: no neighbour took them before we left%s", unsent, hint
        )
    if unconfirmed:
        _log.warning(
            "%d message(s) may have reached nobody: no neighbour confirmed them before we left; "
            "call flush() first to wait for that%s",
            unconfirmed,
            hint,
        )
