"""A topic's recent neighbours, kept in the data directory so that the next start can dial them.

The file is a cache: one that is missing, damaged, old or from another network is passed over.
"""

import contextlib
import json
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import trio

from .._base import cbor
from .._base.clock import WallClock
from .._base.files import write_atomically
from .._base.tables import drop_oldest
from .._base.tasks import Seldom
from ..errors import ProtocolError
from ..peers import ID_BYTES, Peer
from .neighbors import Neighbors
from .redial import MAX_PEERS

_VERSION = 1
_FOLDER = "members"
_KEPT_SECONDS = 7 * 86400.0
"""It outlasts a holiday weekend, and most home addresses do too."""
_SAVE_SECONDS = 1.0
_SAVES_WHILE_KEPT = 28
"""Four a day."""
_MAX_FILE_BYTES = 1 << 16

_log = logging.getLogger(__name__)


class Remembered:
    def __init__(
        self,
        data_dir: Path,
        routers: Sequence[str] | None,
        neighbors: Neighbors,
        wall_clock: WallClock,
    ) -> None:
        """`routers` name the network, and are None for the public one."""
        self._folder = data_dir / _FOLDER
        self._routers = routers
        self._neighbors = neighbors
        self._wall_clock = wall_clock
        self._paths: list[Path] = []
        self._seen: dict[bytes, tuple[Peer, float]] = {}
        """With the time at which each was last a neighbour, oldest first."""
        self._changed = trio.Event()
        self._warnings = Seldom()

    def use(self, fingerprints: Sequence[bytes]) -> None:
        """Each secret has a file. The first is the one that we write."""
        self._paths = [self._folder / f"{each.hex()[:32]}.json" for each in fingerprints]
        if self._seen:
            self._changed.set()

    def load(self) -> list[Peer]:
        for path in reversed(self._paths):
            try:
                with path.open("rb") as file:
                    routers, members = decode_members(file.read(_MAX_FILE_BYTES))
            except FileNotFoundError:
                continue
            except (OSError, ProtocolError) as error:
                _log.warning("ignoring the remembered members in %s: %s", path, error)
                continue
            for peer, seen_at in members if self._is_our_network(routers) else ():
                if seen_at > self._wall_clock() - _KEPT_SECONDS:
                    self._note(peer, seen_at)
        return [peer for peer, _ in self._seen.values()]

    async def run(self) -> NoReturn:
        while True:
            # A neighbour that stays must not age out of the file, since a kill gives no last save.
            with trio.move_on_after(_KEPT_SECONDS / _SAVES_WHILE_KEPT):
                await self._changed.wait()
            self._changed = trio.Event()
            self.save()
            await trio.sleep(_SAVE_SECONDS)

    def neighbor_up(self, peer: bytes) -> None:
        if peer in self._neighbors.ids:  # One step of the overlay can take it and evict it.
            self._note(self._neighbors.peer(peer), self._wall_clock())
            self._changed.set()

    def neighbor_down(self, peer: bytes, reason: str) -> None:
        if peer in self._seen:
            self._note(self._seen[peer][0], self._wall_clock())

    def save(self) -> None:
        for peer in self._neighbors.peers():
            self._note(peer, self._wall_clock())
        if not self._seen:
            return
        members = [
            {"id": peer.id.hex(), "route": cbor.encode(peer.route()).hex(), "seen": int(seen_at)}
            for peer, seen_at in self._seen.values()
        ]
        document = {"version": _VERSION, "routers": self._routers, "members": members}
        try:
            self._folder.mkdir(mode=0o700, exist_ok=True)
            write_atomically(self._paths[0], json.dumps(document, indent=1).encode(), sync=False)
        except OSError as error:
            if self._warnings.is_due():
                _log.warning("could not remember the members in %s: %s", self._folder, error)

    def _note(self, peer: Peer, seen_at: float) -> None:
        self._seen.pop(peer.id, None)
        self._seen[peer.id] = (peer, seen_at)
        drop_oldest(self._seen, MAX_PEERS)

    def _is_our_network(self, routers: Sequence[str] | None) -> bool:
        """A private node must not dial what a public run, or another DHT, left behind."""
        if routers is None or self._routers is None:
            return routers is None and self._routers is None
        return not routers or not self._routers or not set(routers).isdisjoint(self._routers)


def forget_old_topics(data_dir: Path, now: float) -> None:
    for path in (data_dir / _FOLDER).glob("*.json"):
        with contextlib.suppress(OSError):
            if path.stat().st_mtime < now - _KEPT_SECONDS:
                path.unlink()


def decode_members(data: bytes) -> tuple[list[str] | None, list[tuple[Peer, float]]]:
    try:
        match json.loads(data):
            case {"version": 1, "routers": list() | None as routers, "members": list(members)}:
                named = None if routers is None else [str(router) for router in routers]
                return named, [_read_member(member) for member in members[-MAX_PEERS:]]
    except (ValueError, RecursionError):
        pass
    raise ProtocolError("it is damaged, or from a later release")


def _read_member(member: object) -> tuple[Peer, float]:
    match member:
        case {"id": str(id), "route": str(route), "seen": int(seen_at)} if 0 <= seen_at < 1 << 40:
            if len(key := bytes.fromhex(id)) == ID_BYTES:
                return Peer.from_route(key, cbor.decode(bytes.fromhex(route))), seen_at
    raise ProtocolError("it has a damaged entry")
