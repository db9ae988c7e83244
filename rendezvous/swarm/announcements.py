"""Which members of our swarm have dealt with the DHT in each recent minute.

It is a small set that neighbours keep equal by flooding what is new. A fresh record whose
publisher is not in it therefore comes from another swarm.
"""

from collections.abc import Iterable

from .._base import cbor
from .._base.clock import WallClock, unix_minute
from ..errors import ProtocolError
from ..peers import ID_BYTES
from .frames import Frame
from .neighbors import Neighbors

Announcement = tuple[int, bytes]

_KEPT_MINUTES = 4
"""Either side of now: two for records to stay fresh, and two for clocks that differ."""
_MAX_PER_MINUTE = 256


class Announcements:
    def __init__(self, neighbors: Neighbors, wall_clock: WallClock) -> None:
        self._neighbors = neighbors
        self._wall_clock = wall_clock
        self._minutes: dict[int, dict[bytes, None]] = {}

    def of(self, minute: int) -> frozenset[bytes]:
        return frozenset(self._minutes.get(minute, ()))

    def announce(self, minute: int) -> None:
        self._send(self._neighbors.ids, self._add([(minute, self._neighbors.own_id)]))

    def receive(self, peer: bytes, body: bytes) -> None:
        others = [id for id in self._neighbors.ids if id != peer]
        self._send(others, self._add(decode_announcements(body)))

    def neighbor_up(self, peer: bytes) -> None:
        known = [(minute, key) for minute, keys in self._minutes.items() for key in keys]
        self._send([peer], known)

    def neighbor_down(self, peer: bytes, reason: str) -> None:
        pass

    def _send(self, peers: Iterable[bytes], announcements: list[Announcement]) -> None:
        if announcements:
            self._neighbors.carrier.send(peers, Frame.ANNOUNCE, cbor.encode(announcements))

    def _add(self, announcements: Iterable[Announcement]) -> list[Announcement]:
        """Returns those that were new."""
        now = unix_minute(self._wall_clock())
        for minute in [minute for minute in self._minutes if abs(minute - now) > _KEPT_MINUTES]:
            del self._minutes[minute]
        new = []
        for minute, key in announcements:
            if abs(minute - now) <= _KEPT_MINUTES:
                keys = self._minutes.setdefault(minute, {})
                if key not in keys and len(keys) < _MAX_PER_MINUTE:
                    keys[key] = None
                    new.append((minute, key))
        return new


def decode_announcements(body: bytes) -> list[Announcement]:
    entries = cbor.decode(body)
    if not isinstance(entries, list):
        raise ProtocolError("malformed announcements")
    return [_read_entry(entry) for entry in entries]


def _read_entry(entry: object) -> Announcement:
    match entry:
        case [int(minute), bytes(key), *_] if len(key) == ID_BYTES:
            return minute, key
    raise ProtocolError("malformed announcement")
