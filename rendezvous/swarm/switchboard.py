"""Routes each frame of a node's links to the topic that admitted its sender."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import ProtocolError
from ..transport import Link
from .admission import Ticket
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
            for routes in self._routes.values():
                for channel in [c for c, routed in routes.items() if routed is sessions]:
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
                asker.refused(link)
        elif frame[0] == Frame.LEAVE and sessions is not None:
            del self._routes[link][frame[1:HEADER_BYTES]]
            sessions.ended(link, "it left")

    def closed(self, link: Link) -> None:
        for table in (self._routes, self._refusals, self._fed):
            table.pop(link, None)
        for sessions in list(self._topics.values()):
            sessions.ended(link, link.close_reason or "")

    def needs(self, link: Link) -> bool:
        return any(sessions.needs(link.peer) for sessions in self._topics.values())

    async def pace(self, link: Link) -> None:
        fed = self._fed.get(link)
        while fed:
            await fed.popitem()[0].handler.pace(link.peer)

    def _on_ticket(self, link: Link, frame: bytes) -> None:
        channel, ticket = frame[1:HEADER_BYTES], Ticket.decode(frame[HEADER_BYTES:])
        sessions = next((s for s in self._topics.values() if s.accepts(link, ticket)), None)
        if sessions is None:
            self._refusals[link] = self._refusals.get(link, 0) + 1
            if self._refusals[link] > _MAX_REFUSALS:
                raise ProtocolError("too many wrong proofs")
            if frame[0] == Frame.ADMIT:
                link.send(bytes([Frame.REFUSE]) + channel)
            return
        routes = self._routes.setdefault(link, {})
        self._fed.setdefault(link, {})
        if (routes.get(channel) is sessions) != (link.peer in sessions.members) or (
            routes.setdefault(channel, sessions) is not sessions
        ):
            raise ProtocolError("a topic changed its channel without leaving")
        link.idle_beats = 0
        sessions.admit(link, ticket, answer=frame[0] == Frame.ADMIT)
