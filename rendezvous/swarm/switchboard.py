"""Gives each frame of a node's links to the topic that admitted its sender."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from ..errors import LinkError, ProtocolError, RefusedError, UntrustedError
from ..events import IT_LEFT
from ..transport import Link
from ..transport.links import IDLE_BEATS
from .admission import Ticket, decode_ticket
from .carrier import TopicHandler
from .frames import HEADER_BYTES, Frame
from .matchmaker import Matchmaker
from .sessions import Sessions

_MAX_REFUSALS = 1024
"""On one link. Each costs us a hash for every open topic."""
_HINTS_PER_TOPIC = 4


class _Topic(NamedTuple):
    sessions: Sessions
    handler: TopicHandler


class Switchboard:
    def __init__(self, matchmaker: Matchmaker) -> None:
        self._matchmaker = matchmaker
        self.channels = itertools.count(1)
        self._topics: dict[int, _Topic] = {}
        """By our own channel."""
        self._entered: dict[Link, dict[bytes, _Topic]] = {}
        """By link, then by the peer's channel as it stands in a header."""
        self._channels: dict[tuple[_Topic, Link], bytes] = {}
        """The same the other way round."""
        self._hints: dict[bytes, int] = {}
        """Proofs that we worked out in search of another, each with our channel for its topic."""
        self._refusals: dict[Link, int] = {}
        self._fed: dict[Link, dict[_Topic, None]] = {}
        """The topics that a link has fed since it was last paced."""
        self._door_handlers: dict[int, Callable[[Link, bytes], None]] = {
            Frame.ADMIT: self._on_ticket,
            Frame.ACCEPT: self._on_ticket,
            Frame.REFUSE: self._on_refusal,
            Frame.LEAVE: self._on_leave,
            Frame.QUESTION: matchmaker.on_question,
            Frame.ANSWER: matchmaker.on_answer,
        }

    @contextmanager
    def attach(self, sessions: Sessions, handler: TopicHandler) -> Iterator[None]:
        topic = self._topics[sessions.channel] = _Topic(sessions, handler)
        try:
            yield
        finally:
            del self._topics[sessions.channel]
            for link in self._entered:
                self._close_channel(topic, link)
            sessions.leave()

    def receive(self, link: Link, frame: bytes) -> None:
        if (handler := self._door_handlers.get(frame[0])) is not None:
            if len(frame) < HEADER_BYTES:
                raise ProtocolError("cut-off frame")
            handler(link, frame)
        elif (topic := self._topic_of(link, frame)) is not None:
            link.idle_beats = 0
            self._fed[link][topic] = None
            topic.handler.receive(link.peer, frame[0], frame[HEADER_BYTES:])

    def review(self) -> None:
        """Put out the peers that a change of secrets or of trust has made unwelcome."""
        for topic in list(self._topics.values()):
            for link, error in topic.sessions.review():
                if (channel := self._channels.get((topic, link))) is not None:
                    self._refuse(topic, link, channel, error)

    def closed(self, link: Link) -> None:
        for topic in list(self._entered.get(link, {}).values()):
            self._close_channel(topic, link)
        for table in (self._entered, self._refusals, self._fed):
            table.pop(link, None)
        for topic in list(self._topics.values()):
            self._end(topic, link, LinkError(link.close_reason))

    def needs(self, link: Link) -> bool:
        return any(
            sessions.is_opening(link.peer)
            or (link.peer in sessions.admitted and handler.needs(link.peer))
            for sessions, handler in self._topics.values()
        )

    async def pace(self, link: Link) -> None:
        fed = self._fed.get(link)
        while fed:
            await fed.popitem()[0].handler.pace(link.peer)

    def _topic_of(self, link: Link, frame: bytes) -> _Topic | None:
        entered = self._entered.get(link)
        return entered.get(frame[1:HEADER_BYTES]) if entered else None

    def _topic_for(self, link: Link, ticket: Ticket) -> _Topic | None:
        """A peer that joins many topics sends as many tickets, so one search serves the next."""
        for proof in ticket.proofs:
            topic = self._topics.get(self._hints.pop(proof, 0))
            if topic is not None and topic.sessions.gate.is_for_us(link, ticket):
                return topic
        if len(self._hints) > _HINTS_PER_TOPIC * len(self._topics):
            self._hints.clear()
        for channel, topic in reversed(self._topics.items()):
            proofs = topic.sessions.gate.proofs_due(link, ticket.minute)
            if ticket.has_any(proofs):
                return topic
            self._hints.update(dict.fromkeys(proofs, channel))
        return None

    def _on_ticket(self, link: Link, frame: bytes) -> None:
        channel, ticket = frame[1:HEADER_BYTES], decode_ticket(frame[HEADER_BYTES:])
        if (topic := self._topic_for(link, ticket)) is None:
            self._refusals[link] = self._refusals.get(link, 0) + 1
            if self._refusals[link] > _MAX_REFUSALS:
                raise ProtocolError("too many wrong proofs")
            if frame[0] == Frame.ADMIT:
                link.send(bytes([Frame.REFUSE]) + channel)
            return
        if frame[0] == Frame.ACCEPT and not topic.sessions.expects_answer(link):
            return  # It answers a topic that we have since closed and opened again.
        entered = self._entered.setdefault(link, {})
        self._fed.setdefault(link, {})
        if (entered.get(channel) is topic) != (link.peer in topic.sessions.admitted) or (
            entered.setdefault(channel, topic) is not topic
        ):
            raise ProtocolError("a topic changed its channel without leaving")
        self._channels[topic, link] = channel
        link.idle_beats = 0
        try:
            topic.sessions.admit(link, ticket, answer=frame[0] == Frame.ADMIT)
        except UntrustedError as error:
            self._refuse(topic, link, channel, error)
        if link.peer in topic.sessions.admitted:
            self._matchmaker.admitted(link)

    def _on_refusal(self, link: Link, frame: bytes) -> None:
        if (asker := self._topics.get(int.from_bytes(frame[1:HEADER_BYTES]))) is not None:
            self._end(asker, link, _refusal(frame))

    def _on_leave(self, link: Link, frame: bytes) -> None:
        if (topic := self._topic_of(link, frame)) is not None:
            self._end(topic, link, LinkError(IT_LEFT))

    def _refuse(self, topic: _Topic, link: Link, channel: bytes, error: RefusedError) -> None:
        reason = b"\1" if isinstance(error, UntrustedError) else b""
        link.send(bytes([Frame.REFUSE]) + channel + reason)
        error.by_us = True
        self._end(topic, link, error)
        if not self.needs(link):
            link.idle_beats = IDLE_BEATS

    def _end(self, topic: _Topic, link: Link, error: LinkError) -> None:
        self._close_channel(topic, link)
        if topic.sessions.ended(link, error):
            topic.handler.lost(link.peer, error)

    def _close_channel(self, topic: _Topic, link: Link) -> None:
        if (channel := self._channels.pop((topic, link), None)) is not None:
            del self._entered[link][channel]
            if not self._entered[link]:
                self._matchmaker.forget(link)


def _refusal(frame: bytes) -> RefusedError:
    if frame[HEADER_BYTES:].startswith(b"\1"):
        return UntrustedError(
            "it does not trust our key; its log says why, and what mends it, such as trust add"
        )
    return RefusedError("it does not have this topic with this secret")
