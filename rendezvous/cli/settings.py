"""Everything that a command is told: by flags, which beat the environment, which beats the file."""

import dataclasses
import os
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path
from secrets import token_hex
from typing import Any

from .._base.checks import Section, naming
from .._base.durations import parse_duration
from .._base.secret_files import AROUND_A_SECRET, read_secret
from .._base.toml import build
from ..config import Config
from ..config_file import build_configs, merged, read_config_file
from ..errors import ConfigError
from ..hub.settings import HubConfig
from .hub_address import hub_settings, hub_url

SECRET_VARIABLE = "RENDEZVOUS_SECRET"
SECRET_VARIABLES = (SECRET_VARIABLE, "RENDEZVOUS_PREVIOUS_SECRET")


@dataclass(frozen=True, kw_only=True)
class LogConfig(Section):
    format: str = "plain"
    level: str = "warning"

    def __post_init__(self) -> None:
        for name in ("format", "level"):
            if isinstance(value := getattr(self, name), str):
                object.__setattr__(self, name, value.strip().lower())
        if self.level == "warn":
            object.__setattr__(self, "level", "warning")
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
                "no token given; make one on the hub with "
                "`rendezvous token create me --scope read,write`, then pass "
                "--token-file or set RENDEZVOUS_TOKEN"
            )
        if not token.strip():
            raise ConfigError(
                f"the token file {self.token_file} is empty; fill it with what "
                "`rendezvous token create me --scope read,write` prints on the hub"
            )
        return token.strip() if isinstance(token, str) else "\0"


@dataclass(frozen=True)
class TopicSettings:
    name: str
    config: Config
    secret_file: Path | None = None
    previous_secret_file: Path | None = None
    secret: str | bytes | None = field(default=None, repr=False)
    """An invitation's."""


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
    if (secret := topic.secret or _find_secret(flag, SECRET_VARIABLE, topic.secret_file)) is None:
        raise ConfigError(
            "no secret given; make one with `rendezvous secret > topic.secret`, then pass "
            f"--secret-file topic.secret or set {SECRET_VARIABLE}"
        )
    previous = _find_secret(previous_flag, SECRET_VARIABLES[1], topic.previous_secret_file)
    return Secrets(secret, previous or None)  # Emptying the file is a way to drop it on a reload.


def _find_secret(flag: Path | None, variable: str, named: Path | None) -> str | bytes | None:
    if flag is None and (text := os.environ.get(variable, "").strip(AROUND_A_SECRET)):
        return text
    return read_secret(path) if (path := flag or named) else None


def load_settings(config_file: Path | None, **flags: Any) -> Settings:
    """A flag is named for its key, with `__` for a dot. One that was not given is None or False."""
    given: dict[str, Any] = {"iroh": False} if flags.pop("no_iroh", False) else {}
    for name, value in flags.items():
        if value or value == "":
            section, _, key = name.rpartition("__")
            (given.setdefault(section, {}) if section else given)[key] = value
    if "history" in given:
        given["history"] = {"retention": parse_duration(given["history"])}
    if "listen" in given.get("hub", {}):
        given["hub"] |= hub_settings(given["hub"]["listen"])
    if "url" in given.get("seed", {}):
        given["seed"]["url"] = hub_url(given["seed"]["url"])
    if "metadata" in given:
        given["metadata"] = dict(map(_parse_pair, given["metadata"]))
    if config_file is None:
        return _build({}, given)
    table = read_config_file(config_file)
    with naming(config_file):
        _build(table, {})
    return _build(table, given)


def _parse_pair(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise ConfigError(f"--metadata takes KEY=VALUE, as in gpu=a100, not {text!r}")
    return key, value


def _build(file: dict[str, Any], flags: dict[str, Any]) -> Settings:
    table = merged(file, flags)
    config, topics = build_configs(Config, file, flags)
    return Settings(
        config,
        table.get("secret_file"),
        table.get("previous_secret_file"),
        tuple(TopicSettings(name, *entry) for name, entry in topics.items()),
        build(HubConfig, table.get("hub", {}), "hub"),
        build(LogConfig, table.get("log", {}), "log"),
        build(ClientConfig, table.get("seed", {}), "seed"),
    )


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


def on_spare_port(config: Config) -> str:
    """Where to listen beside a node that may be running from the same settings."""
    return config.listen.rpartition(":")[0] + ":0"


def new_secret() -> str:
    return token_hex(32)
