"""Entries as files: `keys/trusted/NAME.pub` holds that peer's key, raw or as text."""

import logging
import os
import re
import unicodedata
from pathlib import Path

from .._base.ed25519 import KEY_BYTES
from .._base.text import decode_file
from ..errors import ConfigError
from .entries import PeerEntry, parse_fingerprint
from .names import is_name

MAX_KEY_FILE_BYTES = 4096
"""All that `rendezvous id` prints is far shorter, even in UTF-32."""

_log = logging.getLogger(__name__)


def parse_key_file(data: bytes, path: Path) -> str:
    """The fingerprint in a file of a raw key, of a key as text, or of what `id` printed."""
    try:
        if len(data) == KEY_BYTES:
            return parse_fingerprint(data.hex())
        text = decode_file(data, path)
        printed = re.match(r"\s*id\s+(\S+)", text)
        return parse_fingerprint(printed[1] if printed else text)
    except ConfigError:  # Its complaint would quote the file, which may be a secret one.
        raise ConfigError(
            f"{path} is not a key; copy that peer's keys/node.pub, or save its id as UTF-8 text"
        ) from None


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
                data = file.read(MAX_KEY_FILE_BYTES)
        except (FileNotFoundError, IsADirectoryError, PermissionError):
            data = b""
        try:
            return PeerEntry(name=path.stem, fingerprints=[parse_key_file(data, path)])
        except ConfigError as error:
            # The name stays taken, so that a damaged pin does not open it to the first comer.
            _log.warning("%s", error)
            return PeerEntry(name=path.stem)
