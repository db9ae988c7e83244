"""The `keys` folder of a data directory.

A change to several files is first written whole to `.staging`, which one rename turns into
`.next`. Its files are then moved into place, by this process or by the next to open the folder.
So a crash leaves the old keys or the new ones. A half-missing or mismatched pair is never
answered with a new identity.
"""

import os
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from random import Random
from typing import NamedTuple

from .._base.ed25519 import KEY_BYTES, KeyPair
from .._base.files import sync_directory, try_lock, write_atomically
from .._base.text import without_mark
from ..errors import DirectoryInUseError, ProtocolError, StartupError
from .certificate import Certificate
from .succession import MAX_CHAIN, Succession, pack_successions, unpack_successions

_FORMAT = b"1\n"
_PUBLIC_FILES = ("format", "node.pub", "tls.crt", "succession")
_MAX_FILE_BYTES = 1 << 16
_LOCK_SECONDS = 10.0


class Identity(NamedTuple):
    keys: KeyPair
    certificate: Certificate
    successions: tuple[Succession, ...] = ()
    """From our earlier keys to this one, oldest first."""


@contextmanager
def open_identity(
    data_dir: Path | None, random: Random, certificate: Certificate | None = None
) -> Iterator[Identity]:
    """The directory's identity, held against other nodes; with no directory, a throwaway one.

    An operator's `certificate` takes the place of the generated one.
    """
    if data_dir is None:
        yield Identity(KeyPair(random.randbytes(KEY_BYTES)), certificate or Certificate.generate())
        return
    with ExitStack() as stack:
        with _directory_errors(data_dir):
            data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not try_lock(stack.enter_context((data_dir / "lock").open("ab"))):
                raise DirectoryInUseError(
                    f"another node is running on {data_dir}; "
                    "stop it, or give this one its own directory"
                )
        with open_keys(data_dir, random) as keys:
            identity = keys.load()
        yield Identity(identity.keys, certificate or identity.certificate, identity.successions)


@contextmanager
def _directory_errors(data_dir: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StartupError(
            f"cannot use the data directory {data_dir}: {error.strerror}; "
            "choose one that this user can read and write"
        ) from error


@contextmanager
def open_keys(data_dir: Path, random: Random) -> Iterator["Keys"]:
    """The folder, for a moment to ourselves. A node may be running from it meanwhile."""
    folder = data_dir / "keys"
    with _directory_errors(data_dir):
        for directory in (data_dir, folder):
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        with (folder / ".lock").open("ab") as lock:
            deadline = time.monotonic() + _LOCK_SECONDS
            while not try_lock(lock):
                if time.monotonic() > deadline:
                    raise StartupError(f"another process is changing {folder}; try again")
                time.sleep(0.02)
            yield Keys(folder, random)


def load_certificate(certificate: Path, key: Path) -> Certificate:
    try:
        return Certificate.from_pem(without_mark(_read(certificate)), without_mark(_read(key)))
    except OSError as error:
        raise StartupError(f"cannot read {error.filename}: {error.strerror}") from None
    except ValueError as error:
        raise StartupError(
            f"cannot use {certificate} and {key}: {error}; restore the right pair from a backup"
        ) from None


def _read(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_MAX_FILE_BYTES)


class Keys:
    def __init__(self, folder: Path, random: Random) -> None:
        self._folder = folder
        self._random = random
        self._finish()

    def load(self) -> Identity:
        """Whichever pair is wholly absent is made now."""
        folder = self._folder
        if self._has("format") and _read(folder / "format").strip() != _FORMAT.strip():
            raise StartupError(f"{folder} was written by a later release; upgrade Rendezvous")
        keys = self._load_keys()
        files = {} if self._has("format") else {"format": _FORMAT}
        if self._has_pair("tls.crt", "tls.key", "remove the other to get a new certificate"):
            certificate = load_certificate(folder / "tls.crt", folder / "tls.key")
        else:
            files |= _certificate_files(certificate := Certificate.generate())
        if keys is None:
            files |= _key_files(keys := KeyPair(self._random.randbytes(KEY_BYTES)), ())
        if files:
            self._commit(files)
        return Identity(keys, certificate, self._load_successions(keys))

    def rotate_certificate(self) -> Identity:
        """The old pair is kept as a backup, in case it was the operator's own."""
        self._require_keys()
        old = {
            self._backup(name): _read(self._folder / name)
            for name in ("tls.crt", "tls.key")
            if self._has(name)
        }
        self._commit(old | _certificate_files(Certificate.generate()))
        return self.load()

    def rotate_identity(self, *, revoke: bool) -> tuple[Identity, Identity, Path]:
        """The old identity, the new one, and the old key's backup."""
        self._require_keys()
        old, new = self.load(), KeyPair(self._random.randbytes(KEY_BYTES))
        chain = () if revoke else (*old.successions, Succession.sign(old.keys, new))[-MAX_CHAIN:]
        backup = self._backup("node.key")
        files = {backup: old.keys.seed} | _key_files(new, chain)
        if revoke:  # Whoever has the one key most likely has the other.
            files |= _certificate_files(Certificate.generate())
        self._commit(files)
        return old, self.load(), self._folder / backup

    def _require_keys(self) -> None:
        if self._load_keys() is None:
            raise StartupError(f"there is no identity in {self._folder}; check --data-dir")

    def _load_keys(self) -> KeyPair | None:
        cure = "remove node.key and node.pub to start as a new peer"
        if not self._has_pair("node.key", "node.pub", cure):
            return None
        seed = _read(self._folder / "node.key")
        if len(seed) != KEY_BYTES or KeyPair(seed).public != _read(self._folder / "node.pub"):
            raise StartupError(
                f"{self._folder / 'node.key'} does not match node.pub; "
                f"restore both from a backup, or {cure}"
            )
        return KeyPair(seed)

    def _load_successions(self, keys: KeyPair) -> tuple[Succession, ...]:
        path = self._folder / "succession"
        try:
            chain = unpack_successions(_read(path), MAX_CHAIN) if path.exists() else ()
        except ProtocolError:
            raise StartupError(
                f"{path} is damaged; restore it from a backup, or remove it"
            ) from None
        return chain if chain and chain[-1].new == keys.public else ()

    def _has(self, name: str) -> bool:
        return os.path.lexists(self._folder / name)

    def _has_pair(self, one: str, other: str, cure: str) -> bool:
        if self._has(one) != self._has(other):
            missing = self._folder / (other if self._has(one) else one)
            raise StartupError(f"{missing} is missing; restore it from a backup, or {cure}")
        return self._has(one)

    def _backup(self, name: str) -> str:
        number = 1
        while self._has(f"{name}.old{number}"):
            number += 1
        return f"{name}.old{number}"

    def _commit(self, files: Mapping[str, bytes]) -> None:
        staging = self._folder / ".staging"
        staging.mkdir(mode=0o700)
        for name, data in files.items():
            write_atomically(staging / name, data, mode=0o644 if name in _PUBLIC_FILES else 0o600)
        os.rename(staging, self._folder / ".next")
        sync_directory(self._folder)
        self._finish()

    def _finish(self) -> None:
        shutil.rmtree(self._folder / ".staging", ignore_errors=True)
        if (committed := self._folder / ".next").is_dir():
            for path in sorted(committed.iterdir()):
                os.replace(path, self._folder / path.name)
            sync_directory(self._folder)
            committed.rmdir()


def _key_files(keys: KeyPair, chain: tuple[Succession, ...]) -> dict[str, bytes]:
    return {"node.key": keys.seed, "node.pub": keys.public, "succession": pack_successions(chain)}


def _certificate_files(certificate: Certificate) -> dict[str, bytes]:
    return {"tls.key": certificate.key_pem(), "tls.crt": certificate.certificate_pem()}
