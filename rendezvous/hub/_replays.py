"""Accepts each request that a wallet has signed at most once, even across restarts.

This run's requests are remembered until they are too old to be accepted anyway. An earlier run's
are refused by their date: either it is before our start, or the request was dated ahead, and
`hub-clock.json` holds a mark for its wallet that it does not pass.
"""

import json
import logging
from collections import OrderedDict
from pathlib import Path

from .._base.files import write_atomically
from ..errors import StartupError
from ._http import Refusal

WINDOW_MS = 30_000

_VERSION = 2
_MAX_REMEMBERED = 1 << 16
_MAX_MARKS = 1024
"""It keeps the file near 60 kB. Beyond it, the earliest marks count for every wallet."""
_MAX_FILE_BYTES = 1 << 17
_MARGIN_MS = 1000
"""A wallet whose clock is fast then costs one write a second, and not one a request."""

_log = logging.getLogger(__name__)


def load_marks(path: Path) -> tuple[int, dict[str, int]]:
    """The mark that holds for every wallet, and the later ones by address."""
    try:
        with path.open("rb") as file:
            fields = json.loads(file.read(_MAX_FILE_BYTES))
    except FileNotFoundError:
        return 0, {}
    except (OSError, ValueError, RecursionError):
        fields = None
    match fields:
        case {"version": 1, "stamp": int(shared)} if shared >= 0:
            return shared, {}
        case {"version": 2, "stamp": int(shared), "wallets": dict(marks)} if all(
            type(mark) is int and mark >= 0 for mark in (shared, *marks.values())
        ):
            return shared, marks
    raise StartupError(f"{path} is damaged or from a later release; remove it")


class Replays:
    def __init__(self, data_dir: Path | None, now_ms: int) -> None:
        self._path = data_dir / "hub-clock.json" if data_dir else None
        self._shared_mark, self._marks = load_marks(self._path) if self._path else (0, {})
        self._floor = max(now_ms, self._shared_mark)
        self._wallet_floors = dict(self._marks)
        self._seen: OrderedDict[bytes, int] = OrderedDict()

    def accept(self, user: bytes, digest: bytes, sent_ms: int, now_ms: int) -> None:
        wallet = "0x" + user.hex()
        while self._seen and next(iter(self._seen.values())) < now_ms - WINDOW_MS:
            self._floor = max(self._floor, self._seen.popitem(last=False)[1])
        if digest in self._seen or sent_ms <= max(self._floor, self._wallet_floors.get(wallet, 0)):
            raise Refusal(
                401, "this request may have been seen before; sign it again, with the time now"
            )
        if len(self._seen) >= _MAX_REMEMBERED:
            raise Refusal(429, "too many signed requests; slow down")
        self._seen[digest] = sent_ms
        if self._path is not None and sent_ms > max(now_ms, self._marks.get(wallet, 0)):
            self._marks[wallet] = sent_ms + _MARGIN_MS
            self._merge_marks(now_ms)
            self._save(self._path)

    def _merge_marks(self, now_ms: int) -> None:
        """A mark that time has passed can hold for every wallet, at no cost to any."""
        marks = self._marks
        for wallet in sorted(marks, key=marks.__getitem__):
            if marks[wallet] > now_ms and len(marks) <= _MAX_MARKS:
                return
            self._shared_mark = max(self._shared_mark, marks.pop(wallet))

    def _save(self, path: Path) -> None:
        fields = {"version": _VERSION, "stamp": self._shared_mark, "wallets": self._marks}
        try:
            write_atomically(path, json.dumps(fields).encode())
        except OSError as error:
            _log.warning("could not save the clock to %s: %s", path, error.strerror)
