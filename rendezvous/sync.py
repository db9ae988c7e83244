"""Rendezvous for programs with no event loop. Arguments, events and errors are as in `rendezvous`.

    with rendezvous.sync.open_topic("room", secret=secret) as topic:
        topic.broadcast(b"hello")

Whatever waits takes `timeout` in seconds, and raises `TimeoutError`. An iterator's timeout is for
each item, and it can be read on afterwards. Any object here may be shared by threads.
"""

import functools
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from typing import Generic, Self, TypeVar, final

from . import startup
from ._bridge.faces import NodeFace, TopicFace
from ._bridge.file import Stream
from ._bridge.sources import Ended, Source
from ._bridge.thread import Held, Pending, TrioThread
from ._bridge.waiting import block, block_closed, block_opened, deadline_after
from .config import Config
from .events import Event, Message
from .messages.kinds import Scope
from .peers import Id, Peer
from .swarm.requests import Request as TrioRequest

__all__ = ["Node", "Request", "Stream", "Topic", "open_node", "open_topic"]

_Item = TypeVar("_Item")

Stream.__module__ = __name__


def _call(
    thread: TrioThread,
    timeout: float | None,
    function: Callable[..., Awaitable[_Item]],
    *arguments: object,
) -> _Item:
    return block(thread.start(function, *arguments, has_grace=True), deadline_after(timeout))


def _retry(
    step: Callable[[], _Item | Pending[None]], first: Pending[None], timeout: float | None
) -> _Item:
    deadline = deadline_after(timeout)
    block(first, deadline)
    while isinstance(result := step(), Pending):
        block(result, deadline)
    return result


class _Items(Generic[_Item]):
    def __init__(self, source: Source[_Item], timeout: float | None) -> None:
        self._take = source.take
        self._timeout = timeout

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> _Item:
        try:
            item = self._take()
            return _retry(self._take, item, self._timeout) if isinstance(item, Pending) else item
        except Ended:
            raise StopIteration from None


@final
class Request:
    """A question from one member. If it is dropped with no reply, its caller gets an error."""

    def __init__(self, thread: TrioThread, request: TrioRequest) -> None:
        self.author = request.author
        self.payload = request.payload
        self._thread = thread
        self._request = request

    def reply(self, payload: bytes, *, timeout: float | None = None) -> None:
        """Answer with up to 1 MiB. It does nothing if the caller has given up or gone."""
        _call(self._thread, timeout, self._request.reply, payload)

    def wait_cancelled(self, *, timeout: float | None = None) -> None:
        """Return once the caller has given up or gone, so that the work can be stopped."""
        _call(self._thread, timeout, self._request.wait_cancelled)


@final
class Topic(TopicFace):
    """Made by `open_topic`. Each method does what that of `rendezvous.Topic` does."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def wait_joined(self, *, timeout: float | None = None) -> None:
        """Wait until there is at least one neighbour."""
        _call(self._thread, timeout, self._topic.wait_joined)

    def broadcast(self, payload: bytes, *, timeout: float | None = None) -> Id:
        """Queue up to 1 MiB for every other member. If this times out, nothing was queued."""
        return self._broadcast(payload, Scope.SWARM, timeout)

    def broadcast_neighbors(self, payload: bytes, *, timeout: float | None = None) -> Id:
        """Like `broadcast`, but the message goes to our neighbours and no further."""
        return self._broadcast(payload, Scope.NEIGHBORS, timeout)

    def flush(self, *, timeout: float | None = None) -> bool:
        """Wait until another member holds all that was broadcast. False if none is left to."""
        return _call(self._thread, timeout, self._topic.flush)

    def set_metadata(self, metadata: Mapping[str, str], *, timeout: float | None = None) -> None:
        """Replace our metadata. `ConfigError` unless it is text of up to 512 bytes in all."""
        _call(self._thread, timeout, self._topic.set_metadata, metadata)

    def send(self, member: bytes, payload: bytes, *, timeout: float | None = None) -> Id:
        """Give up to 1 MiB to one member, and wait until it has it. Raises `UnreachableError`."""
        return _call(self._thread, timeout, self._topic.send, member, payload)

    def request(self, member: bytes, payload: bytes, *, timeout: float | None = None) -> bytes:
        """Ask one member, and return its reply. Raises `UnreachableError`."""
        return _call(self._thread, timeout, self._topic.request, member, payload)

    def requests(self, *, timeout: float | None = None) -> Iterator[Request]:
        """What members ask of us. Each goes to one reader, or is refused after 10 s."""
        return _Items(self._requests(functools.partial(Request, self._thread)), timeout)

    def open_stream(self, member: bytes, *, timeout: float | None = None) -> Stream:
        """A binary file to one member, once it has taken it. Raises `UnreachableError`."""
        return Stream(self._thread, _call(self._thread, timeout, self._topic.open_stream, member))

    def streams(self, *, timeout: float | None = None) -> Iterator[Stream]:
        """What members open to us. Each stream goes to one reader, or is refused after 10 s."""
        return _Items(self._streams(functools.partial(Stream, self._thread)), timeout)

    def messages(self, *, timeout: float | None = None) -> Iterator[Message]:
        """Other members' messages. A read that times out loses nothing. May raise `LaggedError`."""
        return _Items(self._messages(), timeout)

    def events(self, *, timeout: float | None = None) -> Iterator[Event]:
        """Messages and all other events."""
        return _Items(self._events(), timeout)

    def history(self, since: float = 0.0, *, timeout: float | None = None) -> Iterator[Message]:
        """The stored messages from Unix time `since` on. `ConfigError` if history is off."""
        return _Items(self._history(since), timeout)

    def join_peers(self, peers: Iterable[str | Peer], *, timeout: float | None = None) -> None:
        """Start to join members given as `ID@HOST:PORT`. Each ends in NeighborUp or JoinFailed."""
        block(self._join_peers(peers), deadline_after(timeout))

    def close(self) -> None:
        """Leave, as the end of the `with` block does. It takes under 10 s."""
        block_closed(self._held)

    def _broadcast(self, payload: bytes, scope: Scope, timeout: float | None) -> Id:
        if isinstance(result := self._put(payload, scope), Pending):
            return _retry(lambda: self._put(payload, scope), result, timeout)
        return result


@final
class Node(NodeFace):
    """Made by `open_node`. Its topics share one identity, one port and one thread."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def open_topic(
        self,
        name: str | bytes,
        *,
        secret: str | bytes,
        previous_secret: str | bytes | None = None,
        config: Config | None = None,
    ) -> Topic:
        """Join a topic. `config` replaces the node's for the settings that are of a topic."""
        held = self._hold_topic(name, secret, previous_secret, config)
        return Topic(held, block_opened(held))

    def close(self) -> None:
        """Leave every topic and stop, as the end of the `with` block does."""
        block_closed(self._held)


def open_node(config: Config | None = None) -> Node:
    """Start a node, for `with` or a later `close()`. Raises `ConfigError` or `StartupError`."""
    held = Held(lambda: startup.open_node(config))
    return Node(held, block_opened(held))


def open_topic(
    name: str | bytes | None = None,
    *,
    secret: str | bytes | None = None,
    previous_secret: str | bytes | None = None,
    config: Config | None = None,
    invite: str | None = None,
) -> Topic:
    """Join a topic on a node of its own, for `with` or a later `close()`. Errors as `open_node`."""
    opening = functools.partial(
        startup.open_topic,
        name,
        secret=secret,
        previous_secret=previous_secret,
        config=config,
        invite=invite,
    )
    held = Held(opening)
    return Topic(held, block_opened(held))
