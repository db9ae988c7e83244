"""A node's keys, trust and tokens, for programs and for the commands alike."""

import os
import secrets
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from random import SystemRandom
from typing import final

from ._base.checks import as_path
from ._base.cures import command_on
from ._base.text import read_bounded
from .config import Config
from .errors import ConfigError, RendezvousError, StartupError
from .identity import Identity, PeerEntry, TrustState
from .identity.database import TrustDatabase
from .identity.entries import (
    added_entries,
    fingerprints_of,
    following,
    hash_fingerprint,
    hash_token,
    key_of,
    parse_fingerprint,
    pins_of,
    with_heirs,
)
from .identity.key_files import MAX_KEY_FILE_BYTES, KeyFiles, parse_key_file
from .identity.keystore import open_keys
from .identity.names import parse_name
from .identity.owners import Owners
from .peers import Id
from .startup import own_certificate

_Key = bytes | str | os.PathLike[str]


@dataclass(frozen=True, slots=True)
class PublicKeys:
    """What others need in order to trust a node."""

    id: Id
    """The node's public key."""
    fingerprint: str
    """The SHA-256 of `id`, as `SHA256:<hex>`."""
    spki: str
    """The pin of its TLS key, in the same form."""


@dataclass(frozen=True, slots=True)
class ListedEntry:
    """An entry, and how it came to be trusted."""

    entry: PeerEntry
    """The entry, with its present keys."""
    source: str
    """Where it is listed, which is `store`, `file` or `config`."""
    learned: tuple[str, ...]
    """Those of its fingerprints that the node pinned by itself. The others were added."""


@final
class DataDirectory:
    """A node's keys, trusted peers and tokens, on the disk.

    It does all that the commands `id`, `trust`, `token` and `rotate` do. A node may be running on
    the directory. That node sees a change of trust within a second, and uses new keys from its next
    start. Every method blocks on the disk, and holds nothing open afterwards.

    A `key` is an `Id` or its 32 bytes, text as the commands take it, or the `Path` of a key file.
    The errors below can come from every method too.

    Args:
        where: The directory's path, or a node's `Config`, whose entries, blocks and certificate
            then count too.
        create: Whether the directory may be missing, so that the first change makes it.

    Raises:
        ConfigError: An argument is malformed, or the `Config` has a `TrustStore` of its own.
        StartupError: There is no such directory, or a file is damaged, from a later release, or not
            writable.
    """

    def __init__(self, where: str | os.PathLike[str] | Config, *, create: bool = False) -> None:
        self._config = where if isinstance(where, Config) else Config(data_dir=where)
        self._path = as_path("data_dir", self._config.data_dir)
        if not create and not os.path.isdir(self._path):
            raise StartupError(f"there is no data directory {self._path}; check the path")

    def __repr__(self) -> str:
        return f"<rendezvous.DataDirectory {self._path}>"

    @property
    def path(self) -> Path:
        """The directory's path."""
        return self._path

    def keys(self) -> PublicKeys:
        """Return the node's public keys, which are made now if there are none."""
        with open_keys(self._path, SystemRandom()) as keys:
            return self._public(keys.load())

    def rotate_certificate(self) -> PublicKeys:
        """Make a new TLS certificate, keep the id, and return the public keys.

        Raises:
            StartupError: There are no keys yet.
            ConfigError: The node uses `Config.tls_certificate`.
        """
        if self._config.tls_certificate is not None:
            raise ConfigError(
                "this node uses the files in tls_certificate and tls_key; replace those"
            )
        with open_keys(self._path, SystemRandom()) as keys:
            return self._public(keys.rotate_certificate())

    def rotate_identity(self, *, revoke: bool = False) -> tuple[Id, Path]:
        """Make a new key, which the old one vouches for. Return the old id, and its key's backup.

        With `revoke`, for a stolen key, nothing is signed and the certificate is new too.

        Raises:
            StartupError: There are no keys yet.
        """
        with open_keys(self._path, SystemRandom()) as keys:
            old, _, backup = keys.rotate_identity(revoke=revoke)
        return Id(old.keys.public), backup

    def entries(self) -> list[ListedEntry]:
        """Return the entries of the store, the key files and the configuration."""
        return self._listed(self._state())

    def blocked(self) -> list[str]:
        """Return the fingerprints that are refused, with the keys that succeeded them."""
        return sorted(self._blocked(self._state()))

    def retired(self) -> dict[Id, Id]:
        """Return each key that a peer has replaced, with the key that took its place."""
        return {Id(old): Id(new) for old, new in self._state().successors.items()}

    def add(
        self, name: str, key: _Key, *, scopes: Sequence[str] = (), resources: Sequence[str] = ()
    ) -> PeerEntry:
        """Trust a key under a name, beside that name's other keys, and return the entry.

        A learned pin becomes an added one. `scopes` and `resources` replace the entry's, unless
        they are empty.

        Raises:
            RendezvousError: The key is blocked, retired, or another name's.
        """
        name = parse_name(name)
        fingerprint = _fingerprint(key)

        def edit(state: TrustState) -> TrustState:
            for other in state.entries:
                if other.name != name and fingerprint in other.fingerprints:
                    cure = self._command("trust", "remove", other.name)
                    raise RendezvousError(f"that key is {other.name}'s; run {cure} first")
            refused = self._blocked(state).union(*map(fingerprints_of, state.successors))
            if not refused.isdisjoint(_spellings(fingerprint)):
                raise RendezvousError(
                    f"that key is blocked or retired; first {self._undoing(state, fingerprint)}"
                )
            old = _entry(state, name)
            new = replace(
                old,
                fingerprints=[*old.fingerprints, fingerprint],
                scopes=scopes or old.scopes,
                resources=resources or old.resources,
            )
            return replace(_with(state, name, new), learned=state.learned - {(name, fingerprint)})

        return _entry(self._change(edit)[1], name)

    def remove(self, name: str) -> None:
        """Forget a name, with its keys and token. In tofu mode its peer can come back.

        Raises:
            RendezvousError: There is no such entry. Or a key file or the configuration has one,
                which you must remove yourself; the store's entry is gone even then.
        """
        name = parse_name(name)
        before, _ = self._change(lambda state: _with(state, name, None))
        sources = {each.source for each in self._listed(before) if each.entry.name == name}
        if not sources:
            raise RendezvousError(
                f"there is no entry {name!r}; see {self._command('trust', 'list')}"
            )
        if "file" in sources:
            file = self._path / "keys" / "trusted" / f"{name}.pub"
            raise RendezvousError(f"{name} has a key file; delete {file}")
        if "config" in sources:
            raise RendezvousError(
                f"{name} is in the configuration; remove it there, and reload the node"
            )

    def remove_learned(self) -> list[str]:
        """Drop the pins that the node made by itself, and return their names.

        Keys and tokens that were added under those names stay.
        """
        before, _ = self._change(lambda state: replace(state, entries=added_entries(state)))
        return sorted({name for name, _ in before.learned & pins_of(before.entries)})

    def block(self, key: _Key) -> dict[str, str | None]:
        """Refuse a peer, given any key that it has had, or its SPKI pin.

        Returns each fingerprint that this blocks, with its entry's name. The name is None where
        nothing matches, which is either a mistake or a peer that has no entry.
        """
        fingerprint, tls_keys = _fingerprint(key), self._tls_keys()

        def edit(state: TrustState) -> TrustState:
            reached = self._owners(state, tls_keys).to_block(fingerprint)
            return replace(state, blocked=state.blocked | reached)

        owners = self._owners(self._change(edit)[1], tls_keys)
        return owners.names(owners.to_block(fingerprint))

    def unblock(self, key: _Key) -> dict[str, str | None]:
        """Lift every block on a peer, or if it has none, undo this key's retirement.

        Returns what it let in again, in the form that `block` uses.

        Raises:
            RendezvousError: There is nothing to undo, or the block is in the configuration.
        """
        fingerprint, tls_keys = _fingerprint(key), self._tls_keys()

        def edit(state: TrustState) -> TrustState:
            owners = self._owners(state, tls_keys)
            if owners.to_unblock(fingerprint, self._config.trust.blocked):
                raise RendezvousError(
                    "that key is blocked in the configuration; remove it there, and reload the node"
                )
            if lifted := owners.to_unblock(fingerprint, state.blocked):
                return replace(state, blocked=state.blocked - lifted)
            steps = state.successors.items()
            kept = {old: new for old, new in steps if fingerprint not in fingerprints_of(old)}
            if kept == state.successors:
                raise RendezvousError(
                    f"that key is not blocked; see {self._command('trust', 'list')}"
                )
            return replace(state, successors=kept)

        before, after = self._change(edit)
        return self._owners(before, tls_keys).names(before.blocked - after.blocked or [fingerprint])

    def create_token(
        self, name: str, *, scopes: Sequence[str], resources: Sequence[str] = ()
    ) -> str:
        """Make and return a bearer token for a hub, which knows the scopes `read` and `write`.

        Only its hash is kept. `resources` limits it to those topics.

        Raises:
            RendezvousError: The name has a token already.
            ConfigError: `scopes` is empty.
        """
        name = parse_name(name)
        if not scopes:
            raise ConfigError('a token needs a scope, such as "read" or "write"')
        token = "rvt_" + secrets.token_hex(32)

        def edit(state: TrustState) -> TrustState:
            if (old := _entry(state, name)).token_hash is not None:
                raise RendezvousError(
                    f"{name} has a token; run {self._command('token', 'revoke', name)} first"
                )
            limited = resources or old.resources
            new = replace(old, scopes=scopes, resources=limited, token_hash=hash_token(token))
            return _with(state, name, new)

        self._change(edit)
        return token

    def revoke_token(self, name: str) -> None:
        """Make a name's token worthless. Its entry keeps its keys.

        Raises:
            RendezvousError: The name has no token.
        """
        name = parse_name(name)

        def edit(state: TrustState) -> TrustState:
            if (old := _entry(state, name)).token_hash is None:
                raise RendezvousError(
                    f"the store has no token for {name}; see {self._command('token', 'list')}"
                )
            return _with(state, name, replace(old, token_hash=None) if old.fingerprints else None)

        self._change(edit)

    def _command(self, *words: str) -> str:
        return command_on(self._path, *words)

    def _undoing(self, state: TrustState, fingerprint: str) -> str:
        fixed = with_heirs(self._config.trust.blocked, state.successors.items())
        if not fixed.isdisjoint(_spellings(fingerprint)):
            return "take it out of trust.blocked in the configuration"
        return f"run {self._command('trust', 'unblock', fingerprint)}"

    def _public(self, identity: Identity) -> PublicKeys:
        key, certificate = identity.keys.public, own_certificate(self._config)
        spki = (certificate or identity.certificate).spki
        return PublicKeys(Id(key), hash_fingerprint(key), f"SHA256:{spki.hex()}")

    def _listed(self, state: TrustState) -> list[ListedEntry]:
        listed = []
        for entry in state.entries:
            learned = (pin for pin in entry.fingerprints if (entry.name, pin) in state.learned)
            listed.append(ListedEntry(entry, "store", tuple(learned)))
        fixed = {"file": KeyFiles(self._path).entries, "config": self._config.trust.peers}
        for source, entries in fixed.items():
            listed += [ListedEntry(e, source, ()) for e in following(entries, state.successors)]
        return listed

    def _blocked(self, state: TrustState) -> set[str]:
        return with_heirs([*state.blocked, *self._config.trust.blocked], state.successors.items())

    def _owners(self, state: TrustState, tls_keys: dict[bytes, str]) -> Owners:
        return Owners([each.entry for each in self._listed(state)], state.successors, tls_keys)

    def _has_store(self) -> bool:
        if self._config.trust.store is not None:
            raise ConfigError("this node has a TrustStore of its own; make the change there")
        return os.path.exists(self._path / "trust.db")

    def _tls_keys(self) -> dict[bytes, str]:
        if not self._has_store():
            return {}
        with closing(TrustDatabase(self._path)) as database:
            return database.tls_keys()

    def _state(self) -> TrustState:
        return self._change(lambda state: state)[0]

    def _change(self, edit: Callable[[TrustState], TrustState]) -> tuple[TrustState, TrustState]:
        """The state before and after. An edit that fails or does nothing makes no new store."""
        before = TrustState()
        if not self._has_store() and edit(before) == before:
            return before, before

        def noting(state: TrustState) -> TrustState:
            nonlocal before
            return edit(before := state)

        with closing(TrustDatabase(self._path)) as database:
            database.change(noting)
            return before, database.state()


def _fingerprint(key: _Key) -> str:
    if isinstance(key, os.PathLike):
        path = as_path("key", key)
        if path.name.startswith("node.key"):  # Its 32 bytes could pass for a public key.
            raise ConfigError(f"{path} is a secret key; give node.pub, or the id")
        return parse_key_file(read_bounded(path, "key file", MAX_KEY_FILE_BYTES), path)
    if not isinstance(key, bytes | str):
        raise ConfigError(f"a key is an Id, text or a Path, not {type(key).__name__}")
    return parse_fingerprint(key.hex() if isinstance(key, bytes) else key)


def _spellings(fingerprint: str) -> Sequence[str]:
    key = key_of(fingerprint)
    return fingerprints_of(key) if key else [fingerprint]


def _entry(state: TrustState, name: str) -> PeerEntry:
    """That name's entry, or a blank one."""
    return next((entry for entry in state.entries if entry.name == name), PeerEntry(name=name))


def _with(state: TrustState, name: str, entry: PeerEntry | None) -> TrustState:
    others = [other for other in state.entries if other.name != name]
    return replace(state, entries=(*others, entry) if entry else tuple(others))
