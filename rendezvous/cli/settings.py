"""Everything that a command is told: by flags, which beat the environment, which beats the file."""

import dataclasses
import os
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .._base.checks import Section, as_path, naming
from .._base.text import decode_file, marked_encoding, read_bounded
from .._base.toml import build, parse_duration, read_toml
from ..config import NODE_SETTINGS, Config
from ..errors import ConfigError
from ..hub.settings import HubConfig

SECRET_VARIABLE = "RENDEZVOUS_SECRET"
SECRET_VARIABLES = (SECRET_VARIABLE, "RENDEZVOUS_PREVIOUS_SECRET")
FILE_VERSION = 1

_MAX_SECRET_BYTES = 4096
_AROUND_A_SECRET = "\ufeff \t\r\n"
_SECRET_KEYS = ("secret_file", "previous_secret_file")
_PATH_KEYS = (*_SECRET_KEYS, "data_dir", "tls_certificate", "tls_key", "token_file", "ca_file")


@dataclass(frozen=True, kw_only=True)
class LogConfig(Section):
    format: str = "plain"
    level: str = "warning"

    def __post_init__(self) -> None:
        if self.format not in ("plain", "json"):
            raise ConfigError(f"format must be plain or json, not {self.format!r}")
        if self.level not in ("debug", "info", "warning", "error"):
            raise ConfigError(f"level must be debug, info, warning or error, not {self.level!r}")


@dataclass(frozen=True, kw_only=True)
class ClientConfig(Section):
    """How to reach a hub: the `[seed]` section, and the options of `send`."""

    url: str | None = None
    token_file: Path | None = None
    pins: tuple[str, ...] = ()
    ca_file: Path | None = None

    def __post_init__(self) -> None:
        self._freeze("pins")
        if not isinstance(self.url, str | None):
            raise ConfigError("url must be text in quotes")

    def token(self) -> str:
        if (token := _find_secret(self.token_file, "RENDEZVOUS_TOKEN", None)) is None:
            raise ConfigError(
                "no token given; make one on the hub with `rendezvous token create`, then pass "
                "--token-file or set RENDEZVOUS_TOKEN"
            )
        return token.strip() if isinstance(token, str) else "\0"


@dataclass(frozen=True)
class TopicSettings:
    name: str
    config: Config
    secret_file: Path | None = None
    previous_secret_file: Path | None = None


@dataclass(frozen=True)
class Secrets:
    current: str | bytes = field(repr=False)
    previous: str | bytes | None = field(repr=False)


@dataclass(frozen=True)
class Settings:
    config: Config
    secret_file: Path | None = None
    previous_secret_file: Path | None = None
    topics: tuple[TopicSettings, ...] = ()
    hub: HubConfig = field(default_factory=HubConfig)
    log: LogConfig = field(default_factory=LogConfig)
    seed: ClientConfig = field(default_factory=ClientConfig)

    def needed_extras(self) -> list[str]:
        config = self.config
        needs = {
            "hub": self.hub.listen or self.seed.url,
            "iroh": config.iroh or config.relay or config.interop,
            "lan": config.lan,
        }
        return [extra for extra in needs if needs[extra]]

    def topic(self, name: str) -> TopicSettings:
        """The file's `[[topic]]` of that name, or one with the top-level settings."""
        name = unicodedata.normalize("NFC", name)
        unlisted = TopicSettings(name, self.config, self.secret_file, self.previous_secret_file)
        return next((topic for topic in self.topics if topic.name == name), unlisted)


def read_secrets(topic: TopicSettings, flag: Path | None, previous_flag: Path | None) -> Secrets:
    if (secret := _find_secret(flag, SECRET_VARIABLE, topic.secret_file)) is None:
        raise ConfigError(
            "no secret given; make one with `rendezvous secret > topic.secret`, then pass "
            f"--secret-file topic.secret or set {SECRET_VARIABLE}"
        )
    previous = _find_secret(previous_flag, SECRET_VARIABLES[1], topic.previous_secret_file)
    return Secrets(secret, previous or None)  # Emptying the file is a way to drop it on a reload.


def _find_secret(flag: Path | None, variable: str, named: Path | None) -> str | bytes | None:
    if flag is None and (text := os.environ.get(variable, "").strip(_AROUND_A_SECRET)):
        return text
    return read_secret(path) if (path := flag or named) else None


def read_secret(path: Path) -> str | bytes:
    """Text loses its byte-order mark and the space around it. Random bytes stay as they are."""
    data = read_bounded(path, "secret file", _MAX_SECRET_BYTES)
    try:
        return decode_file(data, path).strip(_AROUND_A_SECRET)
    except ConfigError:
        # Text in another encoding would silently be another secret. Random bytes are 37% ASCII.
        visible = data.translate(None, b"\0\r\n")
        if marked_encoding(data) or sum(32 <= n < 127 for n in visible) > 0.8 * len(visible):
            raise
        return data


def load_settings(config_file: Path | None, **flags: Any) -> Settings:
    """A flag is named for its key, with `__` for a dot. One that was not given is None or False."""
    given: dict[str, Any] = {"iroh": False} if flags.pop("no_iroh", False) else {}
    for name, value in flags.items():
        if value or value == "":
            section, _, key = name.rpartition("__")
            (given.setdefault(section, {}) if section else given)[key] = value
    if "history" in given:
        given["history"] = {"retention": parse_duration(given["history"])}
    if "metadata" in given:
        given["metadata"] = dict(map(_parse_pair, given["metadata"]))
    if config_file is None:
        return _build({}, given)
    table = read_toml(config_file, "configuration file")
    with naming(config_file):
        _build(table := _with_paths(table, config_file.parent), {})
    return _build(table, given)


def _parse_pair(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise ConfigError(f"--metadata takes KEY=VALUE, as in gpu=a100, not {text!r}")
    return key, value


def _with_paths(table: Any, folder: Path) -> Any:
    if isinstance(table, list):
        return [_with_paths(item, folder) if isinstance(item, dict) else item for item in table]
    if not isinstance(table, dict):
        return table
    return {
        key: folder / as_path(key, value) if key in _PATH_KEYS else value
        for key, value in table.items()
    } | {key: _with_paths(table[key], folder) for key in ("hub", "seed", "topic") if key in table}


def _merged(below: Mapping[str, Any], above: Mapping[str, Any]) -> dict[str, Any]:
    both = (
        key for key in above if isinstance(below.get(key), dict) and isinstance(above[key], dict)
    )
    return {**below, **above} | {key: {**below[key], **above[key]} for key in both}


def _build(file: dict[str, Any], flags: dict[str, Any]) -> Settings:
    table = _merged(file, flags)
    if table.get("version", FILE_VERSION) != FILE_VERSION:
        raise ConfigError(f"version must be {FILE_VERSION}; is it from a later release?")
    entries = table.get("topic", [])
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise ConfigError("topic must be a list of tables; head each with [[topic]]")
    config = _config(table)
    topics = tuple(_topic(file, entry, flags, f"topic[{n}]") for n, entry in enumerate(entries, 1))
    if len({topic.name for topic in topics}) < len(topics):
        raise ConfigError("two topics have one name; remove one")
    return Settings(
        config,
        table.get("secret_file"),
        table.get("previous_secret_file"),
        topics,
        build(HubConfig, table.get("hub", {}), "hub"),
        build(LogConfig, table.get("log", {}), "log"),
        build(ClientConfig, table.get("seed", {}), "seed"),
    )


def _config(table: Mapping[str, Any], where: str = "") -> Config:
    if "secret" in table:
        raise ConfigError("a secret does not belong here; name its file with secret_file")
    return build(Config, table, where, ("version", *_SECRET_KEYS, "topic", "hub", "log", "seed"))


def _topic(
    file: dict[str, Any], entry: dict[str, Any], flags: dict[str, Any], where: str
) -> TopicSettings:
    own = dict(entry)
    if not isinstance(name := own.pop("name", None), str) or not name:
        raise ConfigError(f"{where}.name is missing; add it")
    for key in own.keys() & {*NODE_SETTINGS, "version", "topic", "hub", "log", "seed"}:
        raise ConfigError(f"{where}.{key} is a setting of the whole node; move it to the top")
    table = _merged(_merged(file, own), flags)
    name = unicodedata.normalize("NFC", name)
    return TopicSettings(name, _config(table, where), *map(table.get, _SECRET_KEYS))


def describe(section: object) -> Any:
    """Settings as plain data for a TOML writer, without what is unset, secret or not data."""
    if isinstance(section, Section):
        shown = (each.name for each in dataclasses.fields(section) if each.repr)
        return {
            name: describe(value) for name in shown if (value := getattr(section, name)) is not None
        }
    if isinstance(section, tuple):
        return list(map(describe, section))
    if isinstance(section, bytes):
        return section.decode(errors="replace")
    return str(section.absolute()) if isinstance(section, Path) else section
