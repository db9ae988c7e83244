"""Rendezvous for asyncio. The arguments, events and errors are those of `rendezvous`.

::

    async with rendezvous.aio.open_topic("room", secret=secret) as topic:
        await topic.broadcast(b"hello")

The node runs in a thread of its own, so it stays in its swarm while your loop is blocked.
"""

import asyncio
import functools
from collections.abc import AsyncIterator, Callable, Generator, Iterable, Mapping
from typing import Any, Generic, Self, TypeVar, final

from . import startup
from ._bridge.faces import NodeFace, TopicFace
from ._bridge.sources import Ended, Source
from ._bridge.thread import Held, Pending, TrioThread
from ._bridge.transport import open_pair
from ._bridge.waiting import wait, wait_closed, wait_opened
from .config import Config
from .events import Event, Message
from .messages.kinds import Scope
from .peers import Id, Peer
from .swarm.requests import Request as TrioRequest

__all__ = ["Node", "Request", "Topic", "open_node", "open_topic"]

_Item = TypeVar("_Item")
_Face = TypeVar("_Face", "Node", "Topic")
_Pair = tuple[asyncio.StreamReader, asyncio.StreamWriter]

_STEPS_PER_YIELD = 128
"""A tight loop of reads or broadcasts lets other tasks run about every half millisecond."""


class _Opening(Generic[_Face]):
    """For `async with`, or for `await` and a later `aclose()`."""

    def __init__(self, hold: Callable[[], Held[Any]], face: type[_Face]) -> None:
        self._hold = hold
        self._face: type[_Face] = face

    def __await__(self) -> Generator[Any, None, _Face]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> _Face:
        try:
            asyncio.get_running_loop()
        except RuntimeError:
            raise RuntimeError(
                "rendezvous.aio is for asyncio; under trio, use rendezvous"
            ) from None
        self._held = self._hold()
        return self._face(self._held, await wait_opened(self._held))

    async def __aexit__(self, *_: object) -> None:
        await wait_closed(self._held)


class _Items(Generic[_Item]):
    def __init__(self, source: Source[_Item]) -> None:
        self._take = source.take
        self._steps = 0

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> _Item:
        self._steps += 1
        if not self._steps % _STEPS_PER_YIELD:
            await asyncio.sleep(0)
        try:
            while isinstance(item := self._take(), Pending):
                await wait(item)
        except Ended:
            raise StopAsyncIteration from None
        return item


@final
class Request:
    """A question from one member, as `Topic.requests` yields it.

    If you drop it with no reply, its caller gets `UnreachableError`.

    Attributes:
        author: The id of the member that asks.
        payload: The bytes that it sent.
    """

    def __init__(self, thread: TrioThread, request: TrioRequest) -> None:
        self.author = request.author
        self.payload = request.payload
        self._thread = thread
        self._request = request

    async def reply(self, payload: bytes) -> None:
        """Answer with up to 1 MiB. This does nothing if the caller has given up or gone.

        Like `rendezvous.Request.reply`, it can raise `MessageTooLargeError` or `ClosedError`.
        """
        await wait(self._thread.start(self._request.reply, payload))

    async def wait_cancelled(self) -> None:
        """Return once the caller has given up or gone, so that the work can be stopped."""
        await wait(self._thread.start(self._request.wait_cancelled))


@final
class Topic(TopicFace):
    """A `rendezvous.Topic` for asyncio, from `open_topic` or `Node.open_topic`.

    Its calls can raise `ClosedError` once it is closed, or in a forked child.
    """

    _steps = 0

    async def wait_joined(self) -> None:
        """Wait until there is at least one neighbour.

        See `rendezvous.Topic.wait_joined`.
        """
        await wait(self._thread.start(self._topic.wait_joined))

    async def broadcast(self, payload: bytes) -> Id:
        """Queue a message for every other member, and return its id.

        If this is cancelled, nothing was queued. Like `rendezvous.Topic.broadcast`, it can raise
        `MessageTooLargeError`.
        """
        return await self._broadcast(payload, Scope.SWARM)

    async def broadcast_neighbors(self, payload: bytes) -> Id:
        """Queue a message for our neighbours alone, and return its id.

        Like `rendezvous.Topic.broadcast_neighbors`, it can raise `MessageTooLargeError`.
        """
        return await self._broadcast(payload, Scope.NEIGHBORS)

    async def flush(self) -> bool:
        """Wait until another member holds all that was broadcast. Return False if none is left.

        See `rendezvous.Topic.flush`.
        """
        return await wait(self._thread.start(self._topic.flush))

    async def set_metadata(self, metadata: Mapping[str, str]) -> None:
        """Replace our metadata, which is text of up to 512 bytes in all.

        Like `rendezvous.Topic.set_metadata`, it can raise `ConfigError`.
        """
        await wait(self._thread.start(self._topic.set_metadata, metadata))

    async def send(self, member: bytes, payload: bytes) -> Id:
        """Send a message to one member, and return its id once it has arrived.

        Like `rendezvous.Topic.send`, it can raise `UnreachableError`, `MessageTooLargeError` or
        `ConfigError`.
        """
        return await wait(self._thread.start(self._topic.send, member, payload))

    async def request(self, member: bytes, payload: bytes) -> bytes:
        """Ask one member, and return its reply.

        Like `rendezvous.Topic.request`, it can raise `UnreachableError`, `MessageTooLargeError` or
        `ConfigError`.
        """
        return await wait(self._thread.start(self._topic.request, member, payload))

    def requests(self) -> AsyncIterator[Request]:
        """Iterate over the requests that members make of this node.

        Like `rendezvous.Topic.requests`, it can raise `ConfigError`.
        """
        return _Items(self._requests(functools.partial(Request, self._thread)))

    async def open_stream(self, member: bytes) -> _Pair:
        """Open a stream to one member, and return it as a reader and a writer.

        If the stream breaks, they raise `ConnectionResetError`. Like
        `rendezvous.Topic.open_stream`, it can raise `UnreachableError` or `ConfigError`.
        """
        stream = await wait(self._thread.start(self._topic.open_stream, member))
        return open_pair(self._thread, stream)

    def streams(self) -> AsyncIterator[_Pair]:
        """Iterate over the streams that members open to this node.

        Each is a reader and a writer, and `writer.get_extra_info("peer")` is the member's id. Like
        `rendezvous.Topic.streams`, it can raise `ConfigError`.
        """
        return _Items(self._streams(functools.partial(open_pair, self._thread)))

    def messages(self) -> AsyncIterator[Message]:
        """Iterate over other members' messages.

        A read that is cancelled loses nothing. Like `rendezvous.Topic.messages`, it can raise
        `LaggedError`.
        """
        return _Items(self._messages())

    def events(self) -> AsyncIterator[Event]:
        """Iterate over messages and every other `Event`.

        See `rendezvous.Topic.events`.
        """
        return _Items(self._events())

    def history(self, since: float = 0.0) -> AsyncIterator[Message]:
        """Iterate over the stored messages from Unix time `since` on.

        Like `rendezvous.Topic.history`, it can raise `ConfigError`.
        """
        return _Items(self._history(since))

    async def join_peers(self, peers: Iterable[str | Peer]) -> None:
        """Start to join the swarm through members that are given as `ID@HOST:PORT`.

        Like `rendezvous.Topic.join_peers`, it can raise `ConfigError`.
        """
        await wait(self._join_peers(peers))

    async def aclose(self) -> None:
        """Leave the topic, as the end of the `async with` block does."""
        await wait_closed(self._held)

    async def _broadcast(self, payload: bytes, scope: Scope) -> Id:
        self._steps += 1
        if not self._steps % _STEPS_PER_YIELD:
            await asyncio.sleep(0)
        while isinstance(result := self._put(payload, scope), Pending):
            await wait(result)
        return result


@final
class Node(NodeFace):
    """A `rendezvous.Node` for asyncio, from `open_node`. Its topics share one thread."""

    def open_topic(
        self,
        name: str | bytes,
        *,
        secret: str | bytes,
        previous_secret: str | bytes | None = None,
        config: Config | None = None,
    ) -> _Opening[Topic]:
        """Join a topic on this node.

        Use it with `async with`, or `await` it and call its `aclose` later. Like
        `rendezvous.Node.open_topic`, it can raise `ConfigError`, `StartupError` or `ClosedError`.
        """
        return _Opening(lambda: self._hold_topic(name, secret, previous_secret, config), Topic)

    async def aclose(self) -> None:
        """Leave every topic and stop, as the end of the `async with` block does."""
        await wait_closed(self._held)


def open_node(config: Config | None = None) -> _Opening[Node]:
    """Start a node, on which `Node.open_topic` joins any number of topics.

    Use it with `async with`, or `await` it and call its `aclose` later. Like
    `rendezvous.open_node`, it can raise `ConfigError` or `StartupError`.
    """
    return _Opening(lambda: Held(lambda: startup.open_node(config)), Node)


def open_topic(
    name: str | bytes | None = None,
    *,
    secret: str | bytes | None = None,
    previous_secret: str | bytes | None = None,
    config: Config | None = None,
    invite: str | None = None,
) -> _Opening[Topic]:
    """Join a topic on a node of its own, by its name and secret or by an invitation.

    Use it with `async with`, or `await` it and call its `aclose` later. Like
    `rendezvous.open_topic`, it can raise `ConfigError` or `StartupError`.
    """
    opening = functools.partial(
        startup.open_topic,
        name,
        secret=secret,
        previous_secret=previous_secret,
        config=config,
        invite=invite,
    )
    return _Opening(lambda: Held(opening), Topic)
