"""What the asyncio and the plain `Node` and `Topic` share: all that never waits."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

from ..config import Config
from ..events import Event, Member, Message, Status
from ..messages.kinds import Scope, checked_payload
from ..node import Node
from ..peers import Address, Id, Peer
from ..swarm.feed import Reader
from ..swarm.requests import Backlog, Request
from ..topic import Topic, TopicStatistics, topic_parts
from ..transport.stream import Stream
from .sources import BacklogSource, FeedSource, PagedSource, Source
from .thread import Held, Pending, closed_error

_Result = TypeVar("_Result")


class NodeFace:
    def __init__(self, held: Held[Node], node: Node) -> None:
        self._held = held
        self._node = node

    def __repr__(self) -> str:
        return f"<{type(self).__module__}.Node {self.id.hex()[:8]}>"

    @property
    def id(self) -> Id:
        """This node's public key, which is its id in every topic."""
        return self._node.id

    @property
    def addrs(self) -> tuple[Address, ...]:
        """The TCP addresses at which peers can dial this node.

        Raises:
            ClosedError: The node is closed.
        """
        return _inside(self._held, lambda: self._node.addrs)

    def _hold_topic(
        self,
        name: str | bytes,
        secret: str | bytes,
        previous_secret: str | bytes | None,
        config: Config | None,
    ) -> Held[Topic]:
        opening = functools.partial(
            self._node.open_topic,
            name,
            secret=secret,
            previous_secret=previous_secret,
            config=config,
        )
        return Held(opening, self._held)


class TopicFace:
    def __init__(self, held: Held[Topic], topic: Topic) -> None:
        self._held = held
        self._thread = held.thread
        self._topic = topic
        self._sender = topic_parts(topic).swarm.sender
        self._outbox = self._sender.outbox
        self._wake = functools.partial(self._thread.soon, self._sender.take_handed)

    def __repr__(self) -> str:
        return f"<{type(self).__module__}.Topic of {self.id.hex()[:8]}>"

    @property
    def id(self) -> Id:
        """This node's public key, which others see as the author of our messages."""
        return self._topic.id

    @property
    def addrs(self) -> tuple[Address, ...]:
        """The TCP addresses at which peers can dial this node.

        Raises:
            ClosedError: The topic is closed.
        """
        return _inside(self._held, lambda: self._topic.addrs)

    @property
    def iroh_addrs(self) -> tuple[Address, ...]:
        """The addresses of this node's iroh endpoint. There are none if iroh is off.

        Raises:
            ClosedError: The topic is closed.
        """
        return _inside(self._held, lambda: self._topic.iroh_addrs)

    @property
    def max_message_bytes(self) -> int:
        """The most bytes in one payload, which is 1 MiB, or 4,057 in an interop topic."""
        return self._topic.max_message_bytes

    @property
    def neighbors(self) -> frozenset[Id]:
        """The ids of the few members that we are linked to. They pass messages on to the rest."""
        return self._thread.now(lambda: self._topic.neighbors)

    @property
    def members(self) -> Mapping[Id, Member]:
        """A snapshot of every other live member, by its id.

        It fills a moment after `wait_joined` returns.

        Raises:
            ConfigError: This is an interop topic.
        """
        return self._thread.now(lambda: self._topic.members)

    @property
    def status(self) -> Status:
        """Whether this node has joined the swarm, and if not, why not."""
        return self._thread.now(lambda: self._topic.status)

    def change_secret(
        self, secret: str | bytes, *, previous_secret: str | bytes | None = None
    ) -> None:
        """Use another secret from now on. Neighbours that share neither secret are dropped.

        Like `rendezvous.Topic.change_secret`, it can raise `ConfigError`.
        """
        self._thread.now(lambda: self._topic.change_secret(secret, previous_secret=previous_secret))

    def statistics(self) -> TopicStatistics:
        """Return a snapshot of this topic's neighbours, queues and counters."""
        return self._thread.now(self._topic.statistics)

    def _put(self, payload: bytes, scope: Scope) -> Id | Pending[None]:
        """Queue a payload, or return the way to wait for room."""
        if self._thread.is_inherited:
            self._thread.check_process()
        if type(payload) is not bytes or len(payload) > self._outbox.max_payload_bytes:
            payload = checked_payload(payload, self._outbox.max_payload_bytes)
        message = self._sender.hand_in(payload, scope, self._wake)
        return (
            self._thread.start(self._sender.wait_room, len(payload))
            if message is None
            else message.id
        )

    def _join_peers(self, peers: Iterable[str | Peer]) -> Pending[None]:
        given = peers if isinstance(peers, str | bytes) else list(peers)
        return self._thread.start(self._topic.join_peers, given, has_grace=True)

    def _messages(self) -> Source[Message]:
        reader = self._thread.now(self._topic.messages)
        assert isinstance(reader, Reader)
        return FeedSource(self._thread, reader)

    def _events(self) -> Source[Event]:
        reader = self._thread.now(self._topic.events)
        assert isinstance(reader, Reader)
        return FeedSource(self._thread, reader)

    def _history(self, since: float) -> Source[Message]:
        stored = self._thread.now(lambda: self._topic.history(since))
        return PagedSource(self._thread, stored, lambda message: len(message.payload))

    def _requests(self, wrap: Callable[[Request], _Result]) -> Source[_Result]:
        backlog = self._topic.requests()
        assert isinstance(backlog, Backlog)
        return BacklogSource(self._thread, backlog, wrap)

    def _streams(self, wrap: Callable[[Stream], _Result]) -> Source[_Result]:
        backlog = self._topic.streams()
        assert isinstance(backlog, Backlog)
        return BacklogSource(self._thread, backlog, wrap)


def _inside(held: Held[Node] | Held[Topic], function: Callable[[], _Result]) -> _Result:
    """For what needs trio to be running."""
    held.thread.check_process()
    if held.thread.ended.done():
        raise closed_error()
    return held.thread.now(function)
