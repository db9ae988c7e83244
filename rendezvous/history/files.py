"""Where a topic's log and the clock's mark live in a data directory."""

import json
import logging
from collections.abc import Sequence
from pathlib import Path

from .._base.files import write_atomically
from ..errors import StartupError
from ..messages.stamps import MAX_STAMP

_CLOCK_VERSION = 1

_log = logging.getLogger(__name__)


def log_path(data_dir: Path, fingerprints: Sequence[bytes]) -> Path:
    """A log belongs to a name and a secret, so two groups of one name never share theirs.

    It follows a change of secret: each secret has a small file that names its log.
    """
    folder = data_dir / "history"
    pointers = [folder / f"{fingerprint.hex()[:32]}.name" for fingerprint in fingerprints]
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        names = [pointer.read_bytes()[:32] for pointer in pointers if pointer.exists()]
        name = names[0] if names and names[0].isalnum() else pointers[0].stem.encode()
        for pointer in pointers:
            if not pointer.exists():
                write_atomically(pointer, name)
    except OSError as error:
        raise StartupError(f"cannot use {folder}: {error.strerror}; make it writable") from None
    return folder / f"{name.decode()}.db"


class ClockFile:
    """Holds a stamp that none of ours has passed."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def load(self) -> int:
        try:
            with self._path.open("rb") as file:
                fields = json.loads(file.read(1024))
        except FileNotFoundError:
            return 0
        except (OSError, ValueError, RecursionError):
            fields = None
        match fields:
            case {"version": 1, "stamp": int(stamp)} if 0 <= stamp < MAX_STAMP // 2:
                return stamp
        raise StartupError(f"{self._path} is damaged or from a later release; remove it")

    def save(self, stamp: int) -> None:
        try:
            write_atomically(
                self._path, json.dumps({"version": _CLOCK_VERSION, "stamp": stamp}).encode()
            )
        except OSError as error:
            _log.warning("could not save the clock to %s: %s", self._path, error.strerror)
