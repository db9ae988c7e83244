"""Entries as files: `keys/trusted/NAME.pub` holds that peer's raw 32-byte key."""

import logging
import os
from pathlib import Path

from ..ed25519 import KEY_BYTES, is_public_key
from .entries import PeerEntry, is_name, key_fingerprint

_log = logging.getLogger(__name__)


class KeyFiles:
    def __init__(self, data_dir: Path) -> None:
        self.entries: tuple[PeerEntry, ...] = ()
        self._folder = data_dir / "keys" / "trusted"
        self._seen: object = []
        self.refresh()

    def refresh(self) -> bool:
        """Whether the folder has changed."""
        try:
            with os.scandir(self._folder) as listing:
                names = sorted(file.name for file in listing if file.name.endswith(".pub"))
        except OSError:
            names = []
        seen = [(name, self._stamp(name)) for name in names]
        if seen == self._seen:
            return False
        self._seen = seen
        self.entries = tuple(filter(None, (self._read(self._folder / name) for name in names)))
        return True

    def _stamp(self, name: str) -> object:
        try:
            status = (self._folder / name).stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_ctime_ns, status.st_mtime_ns

    def _read(self, path: Path) -> PeerEntry | None:
        if not is_name(path.stem):
            _log.warning("ignoring %s: name it with letters, digits and ._@- alone", path)
            return None
        try:
            with path.open("rb") as file:
                key = file.read(KEY_BYTES + 1)
        except OSError:
            key = b""
        if not is_public_key(key):
            # The name stays taken, so that a damaged pin does not open it to the first comer.
            _log.warning("%s is not a raw 32-byte key; copy that peer's keys/node.pub there", path)
            return PeerEntry(name=path.stem)
        return PeerEntry(name=path.stem, fingerprints=[key_fingerprint(key)])
