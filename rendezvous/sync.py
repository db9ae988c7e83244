"""Rendezvous for programs with no event loop. Arguments, events and errors are as in `rendezvous`.

::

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

    def reply(self, payload: bytes, *, timeout: float | None = None) -> None:
        """Answer with up to 1 MiB. This does nothing if the caller has given up or gone.

        Like `rendezvous.Request.reply`, it can raise `MessageTooLargeError` or `ClosedError`.
        """
        _call(self._thread, timeout, self._request.reply, payload)

    def wait_cancelled(self, *, timeout: float | None = None) -> None:
        """Return once the caller has given up or gone, so that the work can be stopped."""
        _call(self._thread, timeout, self._request.wait_cancelled)


@final
class Topic(TopicFace):
    """A `rendezvous.Topic` whose calls block, from `open_topic` or `Node.open_topic`.

    Its calls can raise `ClosedError` once it is closed, or in a forked child. Those that take
    `timeout` raise `TimeoutError` after that many seconds, which for an iterator is for each item.
    """

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def wait_joined(self, *, timeout: float | None = None) -> None:
        """Wait until there is at least one neighbour.

        See `rendezvous.Topic.wait_joined`.
        """
        _call(self._thread, timeout, self._topic.wait_joined)

    def broadcast(self, payload: bytes, *, timeout: float | None = None) -> Id:
        """Queue a message for every other member, and return its id.

        If this times out, nothing was queued. Like `rendezvous.Topic.broadcast`, it can raise
        `MessageTooLargeError`.
        """
        return self._broadcast(payload, Scope.SWARM, timeout)

    def broadcast_neighbors(self, payload: bytes, *, timeout: float | None = None) -> Id:
        """Queue a message for our neighbours alone, and return its id.

        Like `rendezvous.Topic.broadcast_neighbors`, it can raise `MessageTooLargeError`.
        """
        return self._broadcast(payload, Scope.NEIGHBORS, timeout)

    def flush(self, *, timeout: float | None = None) -> bool:
        """Wait until another member holds all that was broadcast. Return False if none is left.

        See `rendezvous.Topic.flush`.
        """
        return _call(self._thread, timeout, self._topic.flush)

    def set_metadata(self, metadata: Mapping[str, str], *, timeout: float | None = None) -> None:
        """Replace our metadata, which is text of up to 512 bytes in all.

        Like `rendezvous.Topic.set_metadata`, it can raise `ConfigError`.
        """
        _call(self._thread, timeout, self._topic.set_metadata, metadata)

    def send(self, member: bytes, payload: bytes, *, timeout: float | None = None) -> Id:
        """Send a message to one member, and return its id once it has arrived.

        Like `rendezvous.Topic.send`, it can raise `UnreachableError`, `MessageTooLargeError` or
        `ConfigError`.
        """
        return _call(self._thread, timeout, self._topic.send, member, payload)

    def request(self, member: bytes, payload: bytes, *, timeout: float | None = None) -> bytes:
        """Ask one member, and return its reply.

        Like `rendezvous.Topic.request`, it can raise `UnreachableError`, `MessageTooLargeError` or
        `ConfigError`.
        """
        return _call(self._thread, timeout, self._topic.request, member, payload)

    def requests(self, *, timeout: float | None = None) -> Iterator[Request]:
        """Iterate over the requests that members make of this node.

        Like `rendezvous.Topic.requests`, it can raise `ConfigError`.
        """
        return _Items(self._requests(functools.partial(Request, self._thread)), timeout)

    def open_stream(self, member: bytes, *, timeout: float | None = None) -> Stream:
        """Open a stream to one member, and return it as a binary file.

        Like `rendezvous.Topic.open_stream`, it can raise `UnreachableError` or `ConfigError`.
        """
        return Stream(self._thread, _call(self._thread, timeout, self._topic.open_stream, member))

    def streams(self, *, timeout: float | None = None) -> Iterator[Stream]:
        """Iterate over the streams that members open to this node.

        Like `rendezvous.Topic.streams`, it can raise `ConfigError`.
        """
        return _Items(self._streams(functools.partial(Stream, self._thread)), timeout)

    def messages(self, *, timeout: float | None = None) -> Iterator[Message]:
        """Iterate over other members' messages.

        A read that times out loses nothing. Like `rendezvous.Topic.messages`, it can raise
        `LaggedError`.
        """
        return _Items(self._messages(), timeout)

    def events(self, *, timeout: float | None = None) -> Iterator[Event]:
        """Iterate over messages and every other `Event`.

        See `rendezvous.Topic.events`.
        """
        return _Items(self._events(), timeout)

    def history(self, since: float = 0.0, *, timeout: float | None = None) -> Iterator[Message]:
        """Iterate over the stored messages from Unix time `since` on.

        Like `rendezvous.Topic.history`, it can raise `ConfigError`.
        """
        return _Items(self._history(since), timeout)

    def join_peers(self, peers: Iterable[str | Peer], *, timeout: float | None = None) -> None:
        """Start to join the swarm through members that are given as `ID@HOST:PORT`.

        Like `rendezvous.Topic.join_peers`, it can raise `ConfigError`.
        """
        block(self._join_peers(peers), deadline_after(timeout))

    def close(self) -> None:
        """Leave the topic, as the end of the `with` block does. This takes under 10 s."""
        block_closed(self._held)

    def _broadcast(self, payload: bytes, scope: Scope, timeout: float | None) -> Id:
        if isinstance(result := self._put(payload, scope), Pending):
            return _retry(lambda: self._put(payload, scope), result, timeout)
        return result


@final
class Node(NodeFace):
    """A `rendezvous.Node` whose calls block, from `open_node`. Its topics share one thread."""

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
        """Join a topic on this node.

        Use it in a `with` block, or call its `close` later. Like `rendezvous.Node.open_topic`, it
        can raise `ConfigError`, `StartupError` or `ClosedError`.
        """
        held = self._hold_topic(name, secret, previous_secret, config)
        return Topic(held, block_opened(held))

    def close(self) -> None:
        """Leave every topic and stop, as the end of the `with` block does."""
        block_closed(self._held)


def open_node(config: Config | None = None) -> Node:
    """Start a node, on which `Node.open_topic` joins any number of topics.

    Use it in a `with` block, or call its `close` later. Like `rendezvous.open_node`, it can raise
    `ConfigError` or `StartupError`.
    """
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
    """Join a topic on a node of its own, by its name and secret or by an invitation.

    Use it in a `with` block, or call its `close` later. Like `rendezvous.open_topic`, it can raise
    `ConfigError` or `StartupError`.
    """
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
