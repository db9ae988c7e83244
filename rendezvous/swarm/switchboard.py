"""Routes each frame of a node's links to the topic that admitted its sender."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import LinkError, ProtocolError, RefusedError, UntrustedError
from ..transport import Link
from ..transport.links import IDLE_BEATS
from .admission import decode_ticket
from .frames import HEADER_BYTES, Frame
from .sessions import Sessions

_MAX_REFUSALS = 1024
"""On one link. Each costs us a hash for every open topic."""


class Switchboard:
    def __init__(self) -> None:
        self.channels = itertools.count(1)
        self._topics: dict[int, Sessions] = {}
        self._routes: dict[Link, dict[bytes, Sessions]] = {}
        """By link, then by the peer's channel as it stands in a header."""
        self._refusals: dict[Link, int] = {}
        self._fed: dict[Link, dict[Sessions, None]] = {}
        """The topics that a link has fed since it was last paced."""

    @contextmanager
    def attach(self, sessions: Sessions) -> Iterator[None]:
        self._topics[sessions.channel] = sessions
        try:
            yield
        finally:
            del self._topics[sessions.channel]
            for link, routes in self._routes.items():
                for channel in self._channels_of(sessions, link):
                    del routes[channel]
            sessions.leave()

    def receive(self, link: Link, frame: bytes) -> None:
        routes = self._routes.get(link)
        sessions = routes.get(frame[1:HEADER_BYTES]) if routes else None
        if frame[0] >= Frame.GOSSIP:
            if sessions is not None:
                link.idle_beats = 0
                self._fed[link][sessions] = None
                sessions.receive(link.peer, frame)
        elif len(frame) < HEADER_BYTES:
            raise ProtocolError("cut-off frame")
        elif frame[0] in (Frame.ADMIT, Frame.ACCEPT):
            self._on_ticket(link, frame)
        elif frame[0] == Frame.REFUSE:
            if asker := self._topics.get(int.from_bytes(frame[1:HEADER_BYTES])):
                self._end(asker, link, _refusal(frame))
        elif frame[0] == Frame.LEAVE and sessions is not None:
            self._end(sessions, link, LinkError("it left"))

    def review(self) -> None:
        """Put out the members that a change of secrets or of trust has made unwelcome."""
        for sessions in list(self._topics.values()):
            for link, error in sessions.review():
                for channel in self._channels_of(sessions, link):
                    self._refuse(sessions, link, channel, error)

    def closed(self, link: Link) -> None:
        for table in (self._routes, self._refusals, self._fed):
            table.pop(link, None)
        for sessions in list(self._topics.values()):
            sessions.ended(link, LinkError(link.close_reason))

    def needs(self, link: Link) -> bool:
        return any(sessions.needs(link.peer) for sessions in self._topics.values())

    async def pace(self, link: Link) -> None:
        fed = self._fed.get(link)
        while fed:
            await fed.popitem()[0].handler.pace(link.peer)

    def _on_ticket(self, link: Link, frame: bytes) -> None:
        channel, ticket = frame[1:HEADER_BYTES], decode_ticket(frame[HEADER_BYTES:])
        sessions = next((s for s in self._topics.values() if s.gate.is_for_us(link, ticket)), None)
        if sessions is None:
            self._refusals[link] = self._refusals.get(link, 0) + 1
            if self._refusals[link] > _MAX_REFUSALS:
                raise ProtocolError("too many wrong proofs")
            if frame[0] == Frame.ADMIT:
                link.send(bytes([Frame.REFUSE]) + channel)
            return
        if frame[0] == Frame.ACCEPT and not sessions.expects_answer(link):
            return  # It answers a topic that we have since closed and opened again.
        routes = self._routes.setdefault(link, {})
        self._fed.setdefault(link, {})
        if (routes.get(channel) is sessions) != (link.peer in sessions.members) or (
            routes.setdefault(channel, sessions) is not sessions
        ):
            raise ProtocolError("a topic changed its channel without leaving")
        link.idle_beats = 0
        try:
            sessions.admit(link, ticket, answer=frame[0] == Frame.ADMIT)
        except UntrustedError as error:
            self._refuse(sessions, link, channel, error)

    def _refuse(self, sessions: Sessions, link: Link, channel: bytes, error: RefusedError) -> None:
        link.send(bytes([Frame.REFUSE]) + channel + b"\1" * isinstance(error, UntrustedError))
        error.by_us = True
        self._end(sessions, link, error)
        if not self.needs(link):
            link.idle_beats = IDLE_BEATS

    def _end(self, sessions: Sessions, link: Link, error: LinkError) -> None:
        for channel in self._channels_of(sessions, link):
            del self._routes[link][channel]
        sessions.ended(link, error)

    def _channels_of(self, sessions: Sessions, link: Link) -> list[bytes]:
        return [c for c, routed in self._routes.get(link, {}).items() if routed is sessions]


def _refusal(frame: bytes) -> RefusedError:
    if frame[HEADER_BYTES:].startswith(b"\1"):
        return UntrustedError(
            "it does not trust our key; its log says why, and `rendezvous trust add` there mends it"
        )
    return RefusedError("it does not have this topic with this secret")
