"""The `keys` folder of a data directory.

The folder is built under another name and renamed into place, so it is whole or absent. Once it
exists, no missing or mismatched file is ever answered with a new identity.
"""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from random import Random

from ..ed25519 import KEY_BYTES, KeyPair
from ..errors import StartupError
from ..files import sync_directory, write_atomically
from .certificate import Certificate

_FORMAT = b"1\n"
_MAX_FILE_BYTES = 1 << 16


@dataclass(frozen=True)
class Identity:
    keys: KeyPair
    certificate: Certificate


@contextmanager
def open_identity(data_dir: Path | None, random: Random) -> Iterator[Identity]:
    """The directory's identity, locked against other nodes; with no directory, a throwaway one."""
    if data_dir is None:
        yield _generate(random)
        return
    with ExitStack() as stack:
        try:
            data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
            _lock(stack.enter_context((data_dir / "lock").open("ab")).fileno(), data_dir)
            folder = data_dir / "keys"
            if not folder.exists():
                _create(folder, _generate(random))
            identity = _load(folder)
        except OSError as error:
            raise StartupError(
                f"cannot use the data directory {data_dir}: {error.strerror}; "
                "choose one that this user can read and write"
            ) from error
        yield identity


def _generate(random: Random) -> Identity:
    return Identity(KeyPair(random.randbytes(KEY_BYTES)), Certificate.generate())


def _lock(descriptor: int, data_dir: Path) -> None:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise StartupError(
            f"another node is running on {data_dir}; stop it, or give this one its own directory"
        ) from None


def _create(folder: Path, identity: Identity) -> None:
    staging = folder.with_name("keys.new")
    shutil.rmtree(staging, ignore_errors=True)
    staging.mkdir(mode=0o700)
    write_atomically(staging / "format", _FORMAT, mode=0o644)
    write_atomically(staging / "node.key", identity.keys.seed)
    write_atomically(staging / "node.pub", identity.keys.public, mode=0o644)
    write_atomically(staging / "tls.key", identity.certificate.key_pem())
    write_atomically(staging / "tls.crt", identity.certificate.certificate_pem(), mode=0o644)
    os.rename(staging, folder)
    sync_directory(folder.parent)


def _load(folder: Path) -> Identity:
    cure = f"restore it from a backup, or remove {folder} to start as a new peer"

    def read(name: str) -> bytes:
        try:
            with (folder / name).open("rb") as file:
                return file.read(_MAX_FILE_BYTES)
        except FileNotFoundError:
            raise StartupError(f"{folder / name} is missing; {cure}") from None

    if read("format").strip() != _FORMAT.strip():
        raise StartupError(f"{folder} was written by a later release; upgrade trio-rendezvous")
    seed = read("node.key")
    if len(seed) != KEY_BYTES or KeyPair(seed).public != read("node.pub"):
        raise StartupError(f"{folder / 'node.key'} does not match node.pub; {cure}")
    try:
        certificate = Certificate.from_pem(read("tls.crt"), read("tls.key"))
    except ValueError as error:
        raise StartupError(f"cannot use tls.crt and tls.key in {folder}: {error}; {cure}") from None
    return Identity(KeyPair(seed), certificate)
