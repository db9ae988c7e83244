"""Entries as files: `keys/trusted/NAME.pub` holds that peer's raw 32-byte key."""

import logging
import os
import unicodedata
from pathlib import Path

from .._base.ed25519 import KEY_BYTES, is_public_key
from .entries import PeerEntry, key_fingerprint
from .names import is_name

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
            seen = [(name, self._stamp(name)) for name in self._names()]
            if seen == self._seen:
                return False
            entries = tuple(filter(None, (self._read(self._folder / name) for name, _ in seen)))
        except OSError as error:  # Out of descriptors, say. That must not empty the list.
            if self._seen is not None:
                _log.warning("cannot read %s: %s", self._folder, error.strerror)
            self._seen = None
            return False
        self._seen, self.entries = seen, entries
        return True

    def _names(self) -> list[str]:
        try:
            return sorted(name for name in os.listdir(self._folder) if name.endswith(".pub"))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def _stamp(self, name: str) -> object:
        try:
            status = (self._folder / name).stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_ctime_ns, status.st_mtime_ns

    def _read(self, path: Path) -> PeerEntry | None:
        if not is_name(unicodedata.normalize("NFC", path.stem)):
            _log.warning("ignoring %s: name it with letters, digits and ._@- alone", path)
            return None
        try:
            with path.open("rb") as file:
                key = file.read(KEY_BYTES + 1)
        except (FileNotFoundError, IsADirectoryError, PermissionError):
            key = b""
        if not is_public_key(key):
            # The name stays taken, so that a damaged pin does not open it to the first comer.
            _log.warning("%s is not a raw 32-byte key; copy that peer's keys/node.pub there", path)
            return PeerEntry(name=path.stem)
        return PeerEntry(name=path.stem, fingerprints=[key_fingerprint(key)])
