"""`id`, `trust`, `token` and `rotate`: the commands that work on a data directory."""

import dataclasses
import json
import os
import re
import secrets
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from random import SystemRandom
from typing import Annotated

import typer

from .._base.text import printable, read_bounded
from ..chat.libp2p import ed25519_peer_id, secp256k1_peer_id
from ..config import Config
from ..errors import ConfigError, RendezvousError
from ..identity import Identity, PeerEntry, TrustState
from ..identity.database import TrustDatabase
from ..identity.entries import (
    check_name,
    fingerprints_of,
    hash_fingerprint,
    hash_token,
    parse_fingerprint,
)
from ..identity.key_files import KeyFiles
from ..identity.keystore import open_keys
from ..startup import own_certificate
from .options import AsJson, ConfigFile, DataDir
from .output import note, write_out
from .service import default_data_dir
from .settings import load_settings, read_secret

trust = typer.Typer(help="List the peers that a node trusts, and change that while it runs.")
token = typer.Typer(help="Bearer tokens for clients.")
rotate = typer.Typer(help="Replace a node's keys. It uses the new ones from its next start.")

Name = Annotated[str, typer.Argument(metavar="NAME")]
Key = Annotated[
    str, typer.Argument(metavar="KEY", help="Hex, ed25519:<hex>, SHA256:<hex>, or a .pub file.")
]
Scopes = Annotated[
    list[str] | None, typer.Option("--scope", help="A hub knows read and write. Repeats.")
]
Resources = Annotated[
    list[str] | None, typer.Option("--resource", help="A topic that it is limited to. Repeats.")
]


def _settings(data_dir: str | None, config_file: Path | None) -> tuple[Path, Config]:
    settings = load_settings(config_file, data_dir=data_dir)
    if settings.config.data_dir is not None:
        return Path(settings.config.data_dir), settings.config
    if not settings.topics:
        raise ConfigError(
            "no data directory given; pass --data-dir, as `serve --print-config` shows it"
        )
    return default_data_dir(settings.topics[0].name), settings.config


def all_entries(config: Config) -> list[PeerEntry]:
    if config.data_dir is None or not Path(config.data_dir).exists():
        return list(config.trust.peers)
    return [entry for _, entry in _listed(Path(config.data_dir), config)[1]]


def _emit(as_json: bool, text: str, event: str, **fields: object) -> None:
    lines = [json.dumps({"event": event, **fields})] if as_json else text.split("\n")
    write_out("".join(f"{printable(line)}\n" for line in lines))


def _show(identity: Identity, config: Config, as_json: bool) -> None:
    key, certificate = identity.keys.public, own_certificate(config) or identity.certificate
    fields = {
        "id": key.hex(),
        "fingerprint": hash_fingerprint(key),
        "spki": f"SHA256:{certificate.spki.hex()}",
        "peer_id": ed25519_peer_id(key),
    }
    _emit(as_json, "\n".join(f"{k:12} {v}" for k, v in fields.items()), "identity", **fields)


def show_id(
    secp256k1: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Instead, the PeerId of this hex secret key."),
    ] = None,
    data_dir: DataDir = None,
    config_file: ConfigFile = None,
    as_json: AsJson = False,
) -> None:
    """Print a node's key, fingerprint, SPKI pin and libp2p PeerId. Makes keys if there are none."""
    if secp256k1 is not None:
        secret = read_secret(secp256k1)
        if isinstance(secret, str):
            digits = re.fullmatch(r"(?:0x)?([0-9a-f]{64})", secret.strip().lower())
            secret = bytes.fromhex(digits[1] if digits else "")
        peer_id = secp256k1_peer_id(secret)
        _emit(as_json, peer_id, "identity", peer_id=peer_id)
        return
    folder, config = _settings(data_dir, config_file)
    with open_keys(folder, SystemRandom()) as keys:
        _show(keys.load(), config, as_json)


@rotate.command("cert")
def rotate_certificate(
    data_dir: DataDir = None, config_file: ConfigFile = None, as_json: AsJson = False
) -> None:
    """Make a new TLS certificate, and keep the identity."""
    folder, config = _settings(data_dir, config_file)
    if config.tls_certificate is not None:
        raise ConfigError("this node uses the files in tls_certificate and tls_key; replace those")
    with open_keys(folder, SystemRandom()) as keys:
        _show(keys.rotate_certificate(), config, as_json)
    note("restart the node to use the new certificate")


@rotate.command("identity")
def rotate_identity(
    revoke: Annotated[
        bool, typer.Option("--revoke", help="The old key is stolen: sign nothing with it.")
    ] = False,
    data_dir: DataDir = None,
    config_file: ConfigFile = None,
    as_json: AsJson = False,
) -> None:
    """Make a new key, and have the old one vouch for it."""
    folder, config = _settings(data_dir, config_file)
    with open_keys(folder, SystemRandom()) as keys:
        old, new, backup = keys.rotate_identity(revoke=revoke)
    _show(new, config, as_json)
    note(f"the old key is in {backup}; restart the node to use the new one")
    if revoke:
        note(
            f"on every peer, run `rendezvous trust block {old.keys.public.hex()}`, "
            "then `trust remove` this node's name and `trust add` it with the new key"
        )


def _fingerprint(key: str) -> str:
    if key.lower().endswith(".pub") or os.path.isfile(key):
        raw = read_bounded(Path(key), "key file", 1024)
        key = raw.hex() if len(raw) == 32 else raw.decode(errors="replace")
    return parse_fingerprint(key)


def _open_store(folder: Path) -> "closing[TrustDatabase]":
    return closing(TrustDatabase(folder))


def _change(folder: Path, edit: Callable[[TrustState], TrustState]) -> None:
    with _open_store(folder) as database:
        database.change(edit)


def _change_entry(
    folder: Path, name: str, edit: Callable[[PeerEntry, TrustState], PeerEntry | None]
) -> None:
    """`edit` gets the entry, or a blank one, and returns None to remove it."""
    check_name(name)

    def edit_state(state: TrustState) -> TrustState:
        others = [entry for entry in state.entries if entry.name != name]
        old = next((entry for entry in state.entries if entry.name == name), PeerEntry(name=name))
        return dataclasses.replace(state, entries=(*others, *filter(None, [edit(old, state)])))

    _change(folder, edit_state)


def _listed(folder: Path, config: Config) -> tuple[TrustState, list[tuple[str, PeerEntry]]]:
    if not folder.exists():
        raise RendezvousError(f"there is no data directory {folder}; check --data-dir")
    with _open_store(folder) as database:
        state = database.state()
    sources = {
        "store": state.entries,
        "file": KeyFiles(folder).entries,
        "config": config.trust.peers,
    }
    return state, [(source, entry) for source, entries in sources.items() for entry in entries]


@trust.command("add")
def add(
    name: Name,
    key: Key,
    scopes: Scopes = None,
    resources: Resources = None,
    data_dir: DataDir = None,
    config_file: ConfigFile = None,
) -> None:
    """Trust a key under a name. A name may have several."""
    fingerprint = _fingerprint(key)

    def edit(entry: PeerEntry, state: TrustState) -> PeerEntry:
        for other in state.entries:
            if other.name != name and fingerprint in other.fingerprints:
                raise RendezvousError(f"that key is {other.name}'s; remove that entry first")
        if fingerprint in state.blocked.union(*map(fingerprints_of, state.successors)):
            raise RendezvousError("that key is blocked or retired; run `trust unblock` first")
        if set(entry.fingerprints) - {fingerprint}:
            note(f"{name} keeps its other keys too; see `rendezvous trust list`")
        return dataclasses.replace(
            entry,
            fingerprints=[*entry.fingerprints, fingerprint],
            scopes=scopes or entry.scopes,
            resources=resources or entry.resources,
        )

    _change_entry(_settings(data_dir, config_file)[0], name, edit)


@trust.command("remove")
def remove(name: Name, data_dir: DataDir = None, config_file: ConfigFile = None) -> None:
    """Forget a name, and cut its links. In tofu mode it can come back; `block` stops that."""
    folder, config = _settings(data_dir, config_file)
    sources = {source for source, entry in _listed(folder, config)[1] if entry.name == name}
    if not sources:
        raise RendezvousError(f"there is no entry {name!r}; see `rendezvous trust list`")
    _change_entry(folder, name, lambda entry, state: None)
    if "file" in sources:
        raise RendezvousError(f"{name} has a key file; delete {folder}/keys/trusted/{name}.pub")
    if "config" in sources:
        raise RendezvousError(f"{name} is in {config_file}; remove it there, and reload the node")


@trust.command("block")
def block(key: Key, data_dir: DataDir = None, config_file: ConfigFile = None) -> None:
    """Refuse a key, and drop its messages whoever relays them."""
    blocked = {_fingerprint(key)}
    folder, _ = _settings(data_dir, config_file)
    _change(folder, lambda state: dataclasses.replace(state, blocked=state.blocked | blocked))


@trust.command("unblock")
def unblock(key: Key, data_dir: DataDir = None, config_file: ConfigFile = None) -> None:
    """Undo a block, or a key's retirement."""
    fingerprint = _fingerprint(key)

    def edit(state: TrustState) -> TrustState:
        kept = {o: n for o, n in state.successors.items() if fingerprint not in fingerprints_of(o)}
        if (edited := TrustState(state.entries, state.blocked - {fingerprint}, kept)) == state:
            raise RendezvousError("that key is not blocked; see `rendezvous trust list`")
        return edited

    _change(_settings(data_dir, config_file)[0], edit)


def _emit_entry(as_json: bool, event: str, source: str, entry: PeerEntry) -> None:
    words = [entry.name, *entry.fingerprints, f"({source})"]
    words += [f"{k}={','.join(v)}" for k in ("scopes", "resources") if (v := getattr(entry, k))]
    fields = {k: getattr(entry, k) for k in ("name", "fingerprints", "scopes", "resources")}
    _emit(as_json, " ".join(words), event, **fields, source=source)


@trust.command("list")
def list_trust(
    data_dir: DataDir = None, config_file: ConfigFile = None, as_json: AsJson = False
) -> None:
    """Show every entry, blocked key and retired key."""
    folder, config = _settings(data_dir, config_file)
    state, entries = _listed(folder, config)
    for source, entry in entries:
        _emit_entry(as_json, "peer", source, entry)
    for fingerprint in sorted(state.blocked.union(config.trust.blocked)):
        _emit(as_json, f"blocked {fingerprint}", "blocked", fingerprint=fingerprint)
    for old, new in state.successors.items():
        text = f"retired {old.hex()}, now {new.hex()}"
        _emit(as_json, text, "retired", id=old.hex(), successor=new.hex())


@token.command("create")
def create_token(
    name: Name,
    scopes: Scopes = None,
    resources: Resources = None,
    data_dir: DataDir = None,
    config_file: ConfigFile = None,
    as_json: AsJson = False,
) -> None:
    """Print a new token, once. Only its hash is kept."""
    if not scopes:
        raise ConfigError("a token needs a scope; add --scope read or --scope write")
    if unknown := sorted(set(scopes) - {"read", "write"}):
        note(f"a hub knows only the scopes read and write, not {', '.join(unknown)}", "warning")
    secret = "rvt_" + secrets.token_hex(32)

    def edit(entry: PeerEntry, state: TrustState) -> PeerEntry:
        if entry.token_hash is not None:
            raise RendezvousError(f"{name} has a token; run `rendezvous token revoke {name}` first")
        limited = resources or entry.resources
        return dataclasses.replace(
            entry, scopes=scopes, resources=limited, token_hash=hash_token(secret)
        )

    _change_entry(_settings(data_dir, config_file)[0], name, edit)
    _emit(as_json, secret, "token", name=name, token=secret)


@token.command("list")
def list_tokens(
    data_dir: DataDir = None, config_file: ConfigFile = None, as_json: AsJson = False
) -> None:
    """Show who has a token, and for what."""
    for source, entry in _listed(*_settings(data_dir, config_file))[1]:
        if entry.token_hash is not None:
            _emit_entry(as_json, "peer", source, entry)


@token.command("revoke")
def revoke_token(name: Name, data_dir: DataDir = None, config_file: ConfigFile = None) -> None:
    """Make a token worthless. The entry keeps its keys, if it has any."""

    def edit(entry: PeerEntry, state: TrustState) -> PeerEntry | None:
        if entry.token_hash is None:
            raise RendezvousError(f"the store has no token for {name}; see `rendezvous token list`")
        return dataclasses.replace(entry, token_hash=None) if entry.fingerprints else None

    _change_entry(_settings(data_dir, config_file)[0], name, edit)
