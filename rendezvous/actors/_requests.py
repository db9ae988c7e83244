"""Asking an owner task over a memory channel, and being told things by it."""

from collections.abc import Callable
from typing import Generic, TypeVar

import trio

_Request = TypeVar("_Request")
_Item = TypeVar("_Item")

CHANNEL_SIZE = 64

Reply = trio.MemorySendChannel
"""Has room for its one answer, so the owner never waits, even for an asker that has gone."""


async def ask(
    requests: trio.MemorySendChannel[_Request], request: Callable[[Reply[_Item]], _Request]
) -> _Item:
    reply, answer = trio.open_memory_channel[_Item](1)
    await requests.send(request(reply))
    return await answer.receive()


class Watchers(Generic[_Item]):
    """Bounded channels to the actors. A full one misses an item; a closed one is dropped."""

    def __init__(self) -> None:
        self._channels: list[trio.MemorySendChannel[_Item]] = []

    def add(self) -> trio.MemoryReceiveChannel[_Item]:
        self._channels = [c for c in self._channels if c.statistics().open_receive_channels]
        send, receive = trio.open_memory_channel[_Item](CHANNEL_SIZE)
        self._channels.append(send)
        return receive

    def tell(self, item: _Item) -> None:
        for channel in list(self._channels):
            try:
                channel.send_nowait(item)
            except trio.WouldBlock:
                continue
            except trio.BrokenResourceError:
                self._channels.remove(channel)
