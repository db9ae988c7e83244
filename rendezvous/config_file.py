"""The configuration file, for `Config.from_file` and the command alike."""

import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from ._base.checks import Section, as_path, naming
from ._base.toml import build, read_toml
from .errors import ConfigError

_Config = TypeVar("_Config", bound=Section)

FILE_VERSION = 1
NODE_SETTINGS = (
    *("listen", "advertise", "dht_routers", "data_dir", "name", "tls_certificate", "tls_key"),
    *("trust", "lan", "iroh", "relay", "clock_tolerance", "dht", "links"),
)

_SECRET_KEYS = ("secret_file", "previous_secret_file")
_PATH_KEYS = (*_SECRET_KEYS, "data_dir", "tls_certificate", "tls_key", "token_file", "ca_file")
_TOP_KEYS = ("version", "topic", "hub", "log", "seed")


def read_config_file(path: Path) -> dict[str, Any]:
    """Its table, in which each relative path has been joined to the file's folder."""
    table = read_toml(path, "configuration file")
    with naming(path):
        return dict(_with_paths(table, path.parent))


def build_configs(
    kind: type[_Config], file: Mapping[str, Any], flags: Mapping[str, Any]
) -> tuple[_Config, dict[str, tuple[_Config, Path | None, Path | None]]]:
    """The top-level settings, and by name those of each `[[topic]]` with its two secret files."""
    if file.get("version", FILE_VERSION) != FILE_VERSION:
        raise ConfigError(f"version must be {FILE_VERSION}; is it from a later release?")
    entries = file.get("topic", [])
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise ConfigError("topic must be a list of tables; head each with [[topic]]")
    config, topics = _config(kind, merged(file, flags)), {}
    for number, entry in enumerate(entries, 1):
        own, where = dict(entry), f"topic[{number}]"
        if not isinstance(name := own.pop("name", None), str) or not name:
            raise ConfigError(f"{where}.name is missing; add it")
        for key in own.keys() & {*NODE_SETTINGS, *_TOP_KEYS}:
            raise ConfigError(f"{where}.{key} is a setting of the whole node; move it to the top")
        if (name := unicodedata.normalize("NFC", name)) in topics:
            raise ConfigError("two topics have one name; remove one")
        table = merged(merged(file, own), flags)
        secret_file, previous_secret_file = map(table.get, _SECRET_KEYS)
        topics[name] = _config(kind, table, where), secret_file, previous_secret_file
    return config, topics


def merged(below: Mapping[str, Any], above: Mapping[str, Any]) -> dict[str, Any]:
    both = (
        key for key in above if isinstance(below.get(key), dict) and isinstance(above[key], dict)
    )
    return {**below, **above} | {key: {**below[key], **above[key]} for key in both}


def _config(kind: type[_Config], table: Mapping[str, Any], where: str = "") -> _Config:
    if "secret" in table:
        raise ConfigError("a secret does not belong here; name its file with secret_file")
    return build(kind, table, where, (*_SECRET_KEYS, *_TOP_KEYS))


def _with_paths(table: Any, folder: Path) -> Any:
    if isinstance(table, list):
        return [_with_paths(item, folder) if isinstance(item, dict) else item for item in table]
    if not isinstance(table, dict):
        return table
    return {
        key: folder / as_path(key, value) if key in _PATH_KEYS else value
        for key, value in table.items()
    } | {key: _with_paths(table[key], folder) for key in ("hub", "seed", "topic") if key in table}
