"""Mends our list from a neighbour's, when their digests differ. Each side pulls for itself.

    root                                   (sent unasked, on linking and after a long pull)
    salt, our digests of 64 buckets   ->   the tokens of its entries in the buckets that differ
    the tokens that we lack           ->   those entries

We pull from one neighbour at a time, so that a newcomer gets the list only once.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from random import Random
from typing import NamedTuple

from blake3 import blake3

from .._base import cbor
from ..errors import ProtocolError
from .roster import BUCKETS, MAX_MEMBERS, Roster, Row
from .words import TOKEN_BYTES

Word = tuple[bytes, bytes]
"""A signed entry, and a signed suspicion of it or nothing."""

_SHORT_BYTES = 8
_ENTRIES_PER_REQUEST = 128
_REPLY_SECONDS = 10.0
_TURN_SECONDS = 30.0
_FEW = 32


class Found(NamedTuple):
    """What a reply has brought."""

    words: list[Word]
    is_news: bool = False
    """Whether they are few enough to pass on one by one."""
    disputed: tuple[Row, ...] = ()
    """Our rows of members that the neighbour lists and we do not."""


@dataclass
class _Pull:
    peer: bytes
    turn_ends_at: float
    deadline: float
    first_root: bytes
    wanted: list[bytes] | None = None
    is_news: bool = False


@dataclass
class Comparison:
    roster: Roster
    random: Random
    sends: list[tuple[bytes, bytes]] = field(default_factory=list)
    """For the owner to take: each neighbour, and the body for it."""
    has_settled: bool = False
    """Whether we have had all that some neighbour lists."""
    _neighbors: dict[bytes, None] = field(default_factory=dict)
    _waiting: dict[bytes, bytes] = field(default_factory=dict)
    """The neighbours whose last root differed from ours, with that root."""
    _pull: _Pull | None = None

    @property
    def deadline(self) -> float:
        return self._pull.deadline if self._pull else math.inf

    def neighbor_up(self, peer: bytes) -> None:
        self._neighbors[peer] = None
        self._send(peer, {"root": self._root()})

    def neighbor_down(self, peer: bytes, now: float) -> None:
        self._neighbors.pop(peer, None)
        self._waiting.pop(peer, None)
        if self._pull is not None and self._pull.peer == peer:
            self._end_pull(now)

    def tick(self, now: float) -> None:
        if self._pull is not None and now >= self._pull.deadline:
            self._waiting.setdefault(self._pull.peer, b"")
            self._end_pull(now)

    def receive(self, peer: bytes, body: bytes, now: float) -> Found:
        """Call `go_on` once what it returns is in the roster."""
        pull = self._pull if self._pull and self._pull.peer == peer else None
        match cbor.decode(body):
            case _ if peer not in self._neighbors:
                pass
            case {"root": bytes(root)}:
                self._waiting[peer] = root[:32]
            case {"salt": bytes(salt), "buckets": bytes(theirs)}:
                pairs = zip(
                    self._short_digests(salt[:32]), _split(theirs, _SHORT_BYTES), strict=False
                )
                differing = (at for at, (one, other) in enumerate(pairs) if one != other)
                self._send(
                    peer,
                    {"tokens": b"".join(t for at in differing for t in self.roster.tokens(at))},
                )
            case {"want": bytes(tokens)}:
                rows = map(
                    self.roster.with_token, _split(tokens, TOKEN_BYTES, _ENTRIES_PER_REQUEST)
                )
                self._send(peer, {"entries": [pack_row(row) for row in rows if row is not None]})
            case {"tokens": bytes(tokens)} if pull and pull.wanted is None:
                known = {
                    t: self.roster.with_token(t) for t in _split(tokens, TOKEN_BYTES, MAX_MEMBERS)
                }
                pull.wanted = [token for token, row in known.items() if row is None]
                pull.is_news = len(pull.wanted) < min(_FEW, len(self.roster))
                pull.deadline = -math.inf
                return Found([], disputed=tuple(r for r in known.values() if r and not r.is_listed))
            case {"entries": list(items)}:
                if pull and pull.wanted is not None:
                    pull.deadline = -math.inf
                return Found(read_words(items[:_ENTRIES_PER_REQUEST]), not pull or pull.is_news)
        return Found([])

    def go_on(self, now: float) -> None:
        if (pull := self._pull) is None:
            self._start_next(now)
        elif pull.deadline == -math.inf and pull.wanted is not None:
            wanted = pull.wanted = [t for t in pull.wanted if self.roster.with_token(t) is None]
            if not wanted:
                self.has_settled = True
                self._end_pull(now)
            elif now >= pull.turn_ends_at and self._waiting.keys() - {pull.peer}:
                self.tick(now)
            else:
                self._send(pull.peer, {"want": b"".join(wanted[:_ENTRIES_PER_REQUEST])})
                del wanted[:_ENTRIES_PER_REQUEST]
                pull.deadline = now + _REPLY_SECONDS

    def _end_pull(self, now: float) -> None:
        pull, self._pull = self._pull, None
        # Full lists can differ for good, and a pull that brought nothing would prompt another.
        if pull is not None and not pull.is_news and pull.first_root != self._root():
            for peer in self._neighbors:
                if peer != pull.peer:
                    self._send(peer, {"root": self._root()})
        self._start_next(now)

    def _start_next(self, now: float) -> None:
        while self._waiting and self._pull is None:
            peer = next(iter(self._waiting))
            if self._waiting.pop(peer) == (root := self._root()):
                self.has_settled = True
                continue
            # The salt keeps a member from choosing entries that hide another's.
            salt = self.random.randbytes(_SHORT_BYTES)
            self._pull = _Pull(peer, now + _TURN_SECONDS, now + _REPLY_SECONDS, root)
            self._send(peer, {"salt": salt, "buckets": b"".join(self._short_digests(salt))})

    def _root(self) -> bytes:
        return blake3(b"".join(self.roster.digests())).digest()

    def _short_digests(self, salt: bytes) -> list[bytes]:
        return [blake3(salt + digest).digest(_SHORT_BYTES) for digest in self.roster.digests()]

    def _send(self, peer: bytes, fields: dict[str, object]) -> None:
        self.sends.append((peer, cbor.encode(fields)))


def _split(packed: bytes, size: int, limit: int = BUCKETS) -> Iterator[bytes]:
    if len(packed) % size:
        raise ProtocolError("a list in a comparison of members is cut off")
    return (packed[at : at + size] for at in range(0, min(len(packed), size * limit), size))


def pack_row(row: Row) -> object:
    return [row.entry.signed, row.suspicion] if row.suspicion else row.entry.signed


def read_words(items: object) -> list[Word]:
    if not isinstance(items, list):
        raise ProtocolError("a list of members is malformed")
    return [_read_word(item) for item in items]


def _read_word(item: object) -> Word:
    match item:
        case bytes(entry):
            return entry, b""
        case [bytes(entry), bytes(suspicion), *_]:
            return entry, suspicion
    raise ProtocolError("a list of members is malformed")
