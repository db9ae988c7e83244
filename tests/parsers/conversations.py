"""Readers of frames that mean something only after other frames.

An input is a series of frames, each behind two bytes that give its length.
"""

from random import Random

import trio

from rendezvous import LinkConfig
from rendezvous.presence import words
from rendezvous.presence.comparison import Comparison
from rendezvous.presence.roster import Roster, Row
from rendezvous.transport.exchanges import Exchanges, Op
from rendezvous.transport.handshake import VERSION, Session
from rendezvous.transport.link import Link
from tests.support.logs import TOPIC

_US, _PEER = bytes(32), b"p" * 32


def series(*frames):
    return b"".join(len(frame).to_bytes(2) + frame for frame in frames)


def _frames(data):
    at = 0
    while at < len(data):
        start, at = at + 2, at + 2 + int.from_bytes(data[at : at + 2])
        yield data[start:at]


def _ignore(*_):
    pass


class _Sink:
    """A wire that takes everything, or a link that does."""

    peer, path, max_frame_bytes = _PEER, None, 4096
    received_bytes = backlog_bytes = backlog_since = 0

    def __init__(self):
        self.sent = []
        self.send = self.sent.append

    def offer(self, source):
        self.sent += iter(lambda: source(1000), None)


def link_frames(data):
    """What a link makes of them while it has a long frame of its own to send."""

    async def read():
        session = Session(_PEER, b"", b"", True, 0.0, 0.05, VERSION)
        link = Link(wire := _Sink(), session, LinkConfig(), _ignore, _ignore, _ignore)
        link.send_bulk(b"\x20" * 20_000)
        for number, frame in enumerate(_frames(data), 1):
            link._receive(frame)
            if number % 4 == 0:
                link.beat(is_line_full=False)
        return wire.sent

    return trio.run(read)


def direct_frames(data):
    """Our own exchanges 0, 2 and 4 are open, and the peer's are answered at once."""

    def answer(exchanges, exchange):
        if exchange.kind is Op.STREAM:
            exchanges.grant(exchange, 100)
        exchanges.write(exchange, exchange.read_whole(), end=True)

    exchanges = Exchanges(link := _Sink(), b"", _US, answer)
    for kind in (Op.MESSAGE, Op.REQUEST, Op.STREAM):
        exchanges.write(exchanges.open(kind), bytes(3000), end=kind is not Op.STREAM)
    for frame in _frames(data):
        exchanges.receive(frame)
    exchanges.end("the input has ended")
    assert len(exchanges) == exchanges.own_count == 0
    return link.sent


def _roster(entry):
    (roster := Roster(lambda id: False)).take(Row(entry), 0.0)
    return roster


def comparison(entry, data):
    """What a node that lists `entry` makes of them, a second apart."""
    comparison = Comparison(_roster(entry), Random(0))
    comparison.neighbor_up(_PEER)
    for now, frame in enumerate(_frames(data)):
        for signed, _ in comparison.receive(_PEER, frame, now).words:
            comparison.roster.take(Row(words.open_entry(TOPIC, signed)), now)
        comparison.go_on(now)
        comparison.tick(now)
    return comparison.sends
