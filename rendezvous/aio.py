"""Rendezvous for asyncio. The arguments, events and errors are those of `rendezvous`.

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
    """A question from one member. If it is dropped with no reply, its caller gets an error."""

    def __init__(self, thread: TrioThread, request: TrioRequest) -> None:
        self.author = request.author
        self.payload = request.payload
        self._thread = thread
        self._request = request

    async def reply(self, payload: bytes) -> None:
        """Answer with up to 1 MiB. It does nothing if the caller has given up or gone."""
        await wait(self._thread.start(self._request.reply, payload))

    async def wait_cancelled(self) -> None:
        """Return once the caller has given up or gone, so that the work can be stopped."""
        await wait(self._thread.start(self._request.wait_cancelled))


@final
class Topic(TopicFace):
    """Made by `open_topic`. Each method does what that of `rendezvous.Topic` does."""

    _steps = 0

    async def wait_joined(self) -> None:
        """Wait until there is at least one neighbour."""
        await wait(self._thread.start(self._topic.wait_joined))

    async def broadcast(self, payload: bytes) -> Id:
        """Queue up to 1 MiB for every other member. If this is cancelled, nothing was queued."""
        return await self._broadcast(payload, Scope.SWARM)

    async def broadcast_neighbors(self, payload: bytes) -> Id:
        """Like `broadcast`, but the message goes to our neighbours and no further."""
        return await self._broadcast(payload, Scope.NEIGHBORS)

    async def flush(self) -> bool:
        """Wait until another member holds all that was broadcast. False if none is left to."""
        return await wait(self._thread.start(self._topic.flush))

    async def set_metadata(self, metadata: Mapping[str, str]) -> None:
        """Replace our metadata. `ConfigError` unless it is text of up to 512 bytes in all."""
        await wait(self._thread.start(self._topic.set_metadata, metadata))

    async def send(self, member: bytes, payload: bytes) -> Id:
        """Give up to 1 MiB to one member, and wait until it has it. Raises `UnreachableError`."""
        return await wait(self._thread.start(self._topic.send, member, payload))

    async def request(self, member: bytes, payload: bytes) -> bytes:
        """Ask one member, and return its reply. Raises `UnreachableError`."""
        return await wait(self._thread.start(self._topic.request, member, payload))

    def requests(self) -> AsyncIterator[Request]:
        """What members ask of us. Each goes to one reader, or is refused after 10 s."""
        return _Items(self._requests(functools.partial(Request, self._thread)))

    async def open_stream(self, member: bytes) -> _Pair:
        """A reader and a writer to one member, once it has taken them. Raises `UnreachableError`.

        If the stream breaks, they raise `ConnectionResetError`.
        """
        stream = await wait(self._thread.start(self._topic.open_stream, member))
        return open_pair(self._thread, stream)

    def streams(self) -> AsyncIterator[_Pair]:
        """What members open to us. `writer.get_extra_info("peer")` is the member's id."""
        return _Items(self._streams(functools.partial(open_pair, self._thread)))

    def messages(self) -> AsyncIterator[Message]:
        """Other members' messages. A cancelled read loses nothing. May raise `LaggedError`."""
        return _Items(self._messages())

    def events(self) -> AsyncIterator[Event]:
        """Messages and all other events."""
        return _Items(self._events())

    def history(self, since: float = 0.0) -> AsyncIterator[Message]:
        """The stored messages from Unix time `since` on. `ConfigError` if history is off."""
        return _Items(self._history(since))

    async def join_peers(self, peers: Iterable[str | Peer]) -> None:
        """Start to join members given as `ID@HOST:PORT`. Each ends in NeighborUp or JoinFailed."""
        await wait(self._join_peers(peers))

    async def aclose(self) -> None:
        """Leave, as the end of the `async with` block does."""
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
    """Made by `open_node`. Its topics share one identity, one port and one thread."""

    def open_topic(
        self,
        name: str | bytes,
        *,
        secret: str | bytes,
        previous_secret: str | bytes | None = None,
        config: Config | None = None,
    ) -> _Opening[Topic]:
        """Join a topic. `config` replaces the node's for the settings that are of a topic."""
        return _Opening(lambda: self._hold_topic(name, secret, previous_secret, config), Topic)

    async def aclose(self) -> None:
        """Leave every topic and stop, as the end of the `async with` block does."""
        await wait_closed(self._held)


def open_node(config: Config | None = None) -> _Opening[Node]:
    """Start a node, with `async with` or `await`. Raises `ConfigError` or `StartupError`."""
    return _Opening(lambda: Held(lambda: startup.open_node(config)), Node)


def open_topic(
    name: str | bytes | None = None,
    *,
    secret: str | bytes | None = None,
    previous_secret: str | bytes | None = None,
    config: Config | None = None,
    invite: str | None = None,
) -> _Opening[Topic]:
    """Join a topic on a node of its own, with `async with` or `await`. Errors as `open_node`."""
    opening = functools.partial(
        startup.open_topic,
        name,
        secret=secret,
        previous_secret=previous_secret,
        config=config,
        invite=invite,
    )
    return _Opening(lambda: Held(opening), Topic)
