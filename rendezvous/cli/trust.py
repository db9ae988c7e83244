"""`id`, `trust`, `token` and `rotate`: the commands that work on a data directory."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from .._base.cures import command_on, shell_words
from .._base.secret_files import read_secret
from .._base.text import printable
from ..chat.libp2p import ed25519_peer_id, secp256k1_peer_id
from ..chat.wallet import parse_key
from ..config import Config
from ..data_directory import DataDirectory, ListedEntry, PublicKeys
from ..errors import ConfigError
from ..identity import PeerEntry
from .options import AsJson, ConfigFile, DataDir
from .output import note, write_out
from .service import default_data_dir
from .settings import load_settings

trust = typer.Typer(help="List the peers that a node trusts, and change that while it runs.")
token = typer.Typer(help="Bearer tokens for clients.")
rotate = typer.Typer(help="Replace a node's keys. It uses the new ones from its next start.")

_MAX_CHOICES = 8

Name = Annotated[str, typer.Argument(metavar="NAME")]
Key = Annotated[
    str, typer.Argument(metavar="KEY", help="Hex, ed25519:<hex>, SHA256:<hex>, or a .pub file.")
]
Scopes = Annotated[
    list[str] | None,
    typer.Option("--scope", metavar="SCOPE", help="read, write, or read,write. Repeats."),
]
Resources = Annotated[
    list[str] | None,
    typer.Option("--resource", metavar="TOPIC", help="A topic that it is limited to. Repeats."),
]


def _config(data_dir: str | None, config_file: Path | None) -> Config:
    settings = load_settings(config_file, data_dir=data_dir)
    if settings.config.data_dir is not None:
        return settings.config
    found = default_data_dir(settings.topics[0].name) if settings.topics else _only_default_dir()
    return replace(settings.config, data_dir=found)


def _only_default_dir() -> Path:
    """The directory that `serve` or a named `join` made, if there is no doubt which is meant."""
    # A first node's directory ends in the hash of its topic, and a second one's in a number.
    keys = default_data_dir("").parent.glob(f"*-{'[0-9a-f]' * 8}/keys/node.key")
    folders = sorted(key.parents[1] for key in keys)
    if not folders:
        raise ConfigError("no node has kept keys here yet; start one first, or pass --data-dir")
    if len(folders) > 1:
        choices = " or ".join(shell_words("--data-dir", each) for each in folders[:_MAX_CHOICES])
        more = f", or another in {folders[0].parent}" if len(folders) > _MAX_CHOICES else ""
        raise ConfigError(f"several nodes have kept keys here; add {choices}{more}")
    note(f"* the data directory is {folders[0]}")
    return folders[0]


def _split(scopes: list[str] | None) -> list[str]:
    words = (word.strip() for scope in scopes or () for word in scope.split(","))
    return list(dict.fromkeys(filter(None, words)))


def _existing(data_dir: str | None, config_file: Path | None) -> DataDirectory:
    return DataDirectory(_config(data_dir, config_file))


@contextmanager
def _perhaps_new(data_dir: str | None, config_file: Path | None) -> Iterator[DataDirectory]:
    """A directory may be filled before its node first starts, but so may a mistyped one."""
    directory = DataDirectory(_config(data_dir, config_file), create=True)
    is_new = not (directory.path / "keys" / "node.key").exists()
    yield directory
    if is_new:
        note(f"{directory.path} is new; if a node has already run, check --data-dir", "warning")


def added_entries_of(config: Config) -> list[PeerEntry]:
    """The entries without their learned pins."""
    if config.data_dir is None or not Path(config.data_dir).exists():
        return list(config.trust.peers)
    return [
        replace(entry, fingerprints=[pin for pin in entry.fingerprints if pin not in each.learned])
        for each in DataDirectory(config).entries()
        for entry in [each.entry]
    ]


def _emit(as_json: bool, text: str, event: str, **fields: object) -> None:
    lines = [json.dumps({"event": event, **fields})] if as_json else text.split("\n")
    write_out("".join(f"{printable(line)}\n" for line in lines))


def _show(keys: PublicKeys, as_json: bool) -> None:
    fields = {
        "id": keys.id.hex(),
        "fingerprint": keys.fingerprint,
        "spki": keys.spki,
        "peer_id": ed25519_peer_id(keys.id),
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
        peer_id = secp256k1_peer_id(parse_key(read_secret(secp256k1)))
        _emit(as_json, peer_id, "identity", peer_id=peer_id)
        return
    _show(DataDirectory(_config(data_dir, config_file), create=True).keys(), as_json)


@rotate.command("cert")
def rotate_certificate(
    data_dir: DataDir = None, config_file: ConfigFile = None, as_json: AsJson = False
) -> None:
    """Make a new TLS certificate, and keep the identity."""
    _show(_existing(data_dir, config_file).rotate_certificate(), as_json)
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
    directory = _existing(data_dir, config_file)
    old, backup = directory.rotate_identity(revoke=revoke)
    _show(directory.keys(), as_json)
    note(f"the old key is in {backup}; restart the node to use the new one")
    if revoke:
        note(
            f"on every peer, run `rendezvous trust block {old}`; "
            "each logs how to accept the new key when this node comes back"
        )


def _key_or_file(key: str) -> str | Path:
    return Path(key) if key.lower().endswith(".pub") or os.path.isfile(key) else key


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
    with _perhaps_new(data_dir, config_file) as directory:
        entry = directory.add(
            name, _key_or_file(key), scopes=_split(scopes), resources=resources or ()
        )
    if len(entry.fingerprints) > 1:
        note(f"{name} keeps its other keys too; see {command_on(directory.path, 'trust', 'list')}")


@trust.command("remove")
def remove(
    name: Annotated[str | None, typer.Argument(metavar="NAME")] = None,
    learned: Annotated[
        bool, typer.Option("--learned", help="Instead, every pin that the node made by itself.")
    ] = False,
    data_dir: DataDir = None,
    config_file: ConfigFile = None,
) -> None:
    """Forget a name, and cut its links. In tofu mode it can come back; `block` stops that."""
    directory = _existing(data_dir, config_file)
    if learned == (name is not None):
        cure = command_on(directory.path, "trust", "list")
        raise ConfigError(f"give either a name or --learned; see {cure}")
    if name is not None:
        directory.remove(name)
    elif names := directory.remove_learned():
        write_out("".join(f"removed the learned pin of {each}\n" for each in names))
    else:
        note("there are no learned pins")


def _tell(verb: str, owners: dict[str, str | None]) -> None:
    for fingerprint, name in owners.items():
        write_out(f"{verb} {fingerprint} ({name})\n" if name else f"{verb} {fingerprint}\n")


@trust.command("block")
def block(key: Key, data_dir: DataDir = None, config_file: ConfigFile = None) -> None:
    """Refuse a key and those that succeeded it, and drop their messages whoever relays them."""
    with _perhaps_new(data_dir, config_file) as directory:
        _tell("blocked", owners := directory.block(_key_or_file(key)))
    if not any(owners.values()):
        note("that matches no entry; check it, unless the peer has no name or is new", "warning")


@trust.command("unblock")
def unblock(key: Key, data_dir: DataDir = None, config_file: ConfigFile = None) -> None:
    """Undo a block, or else a key's retirement."""
    _tell("unblocked", _existing(data_dir, config_file).unblock(_key_or_file(key)))


def _emit_entry(as_json: bool, listed: ListedEntry) -> None:
    entry = listed.entry
    words = [entry.name]
    for pin in entry.fingerprints:
        words += [pin, "learned" if pin in listed.learned else "added"]
    words += [f"({listed.source})"]
    words += [f"{k}={','.join(v)}" for k in ("scopes", "resources") if (v := getattr(entry, k))]
    fields = {k: getattr(entry, k) for k in ("name", "fingerprints", "scopes", "resources")}
    _emit(as_json, " ".join(words), "peer", **fields, source=listed.source, learned=listed.learned)


@trust.command("list")
def list_trust(
    data_dir: DataDir = None, config_file: ConfigFile = None, as_json: AsJson = False
) -> None:
    """Show every entry, blocked key and retired key."""
    directory = _existing(data_dir, config_file)
    for listed in directory.entries():
        _emit_entry(as_json, listed)
    for fingerprint in directory.blocked():
        _emit(as_json, f"blocked {fingerprint}", "blocked", fingerprint=fingerprint)
    for old, new in directory.retired().items():
        _emit(as_json, f"retired {old}, now {new}", "retired", id=old.hex(), successor=new.hex())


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
    if not (scopes := _split(scopes)):
        raise ConfigError("a token needs a scope; add --scope read or --scope read,write")
    if unknown := sorted(set(scopes) - {"read", "write"}):
        note(f"a hub knows only the scopes read and write, not {', '.join(unknown)}", "warning")
    with _perhaps_new(data_dir, config_file) as directory:
        secret = directory.create_token(name, scopes=scopes, resources=resources or ())
        _emit(as_json, secret, "token", name=name, token=secret)


@token.command("list")
def list_tokens(
    data_dir: DataDir = None, config_file: ConfigFile = None, as_json: AsJson = False
) -> None:
    """Show who has a token, and for what."""
    for listed in _existing(data_dir, config_file).entries():
        if listed.entry.token_hash is not None:
            _emit_entry(as_json, listed)


@token.command("revoke")
def revoke_token(name: Name, data_dir: DataDir = None, config_file: ConfigFile = None) -> None:
    """Make a token worthless. The entry keeps its keys, if it has any."""
    _existing(data_dir, config_file).revoke_token(name)
