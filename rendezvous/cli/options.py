"""The options that commands share. Flags beat the environment, which beats the file."""

import dataclasses
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..checks import as_path
from ..config import Config
from ..errors import ConfigError
from ..text import decode_file, marked_encoding, read_bounded
from ..toml import build, parse_duration, read_toml

SECRET_VARIABLE = "RENDEZVOUS_SECRET"
_SECRET_KEYS = ("secret_file", "previous_secret_file")
_FILE_VERSION = 1
_MAX_SECRET_BYTES = 4096


def _option(flag: str, metavar: str, help: str) -> Any:
    variable = "RENDEZVOUS_" + flag.removeprefix("--").replace("-", "_").upper()
    return Option(flag, metavar=metavar, help=help, envvar=variable, show_default=False)


TopicName = Annotated[str, Argument(metavar="TOPIC", help="The topic's name.", show_default=False)]
Listen = Annotated[
    str | None,
    _option("--listen", "HOST:PORT", "Where to listen. By default, a free port on all interfaces."),
]
Advertise = Annotated[
    list[str] | None,
    _option("--advertise", "IP:PORT", "An address to give to peers instead of ours. Repeats."),
]
Routers = Annotated[
    list[str] | None,
    _option("--dht", "HOST:PORT", "A router of a private DHT, instead of the public one. Repeats."),
]
Peers = Annotated[
    list[str] | None, _option("--peer", "ID@HOST:PORT", "A member to dial directly. Repeats.")
]
DataDir = Annotated[
    str | None, _option("--data-dir", "DIR", "Keeps the identity and DHT contacts between runs.")
]
ConfigFile = Annotated[Path | None, _option("--config", "FILE", "A TOML file of settings.")]
SecretFile = Annotated[
    Path | None,
    Option(metavar="FILE", help=f"Holds the topic's secret; or set {SECRET_VARIABLE}."),
]
PreviousSecretFile = Annotated[
    Path | None, Option(metavar="FILE", help="A secret that is still accepted, while it changes.")
]
Name = Annotated[str | None, _option("--name", "NAME", "What peers pin our key under.")]
TrustMode = Annotated[
    str | None, _option("--trust", "tofu|strict", "Strict admits only the keys that are listed.")
]
History = Annotated[
    str | None,
    _option("--history", "DURATION", "Keep messages this long, as in 24h, and catch up."),
]
Hidden = Annotated[
    bool, Option("--hidden", help="Leave out the record that the topic's name alone can find.")
]
Relay = Annotated[
    str | None, _option("--relay", "URL", "An iroh relay to use, instead of the public ones.")
]
Interop = Annotated[
    bool, Option("--interop", help="Join a plain distributed-topic-tracker swarm. Needs iroh.")
]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object a line.")]


@dataclass(frozen=True)
class Settings:
    config: Config
    secret_file: Path | None = None
    previous_secret_file: Path | None = None
    """The two that the configuration file names."""

    def secret(self, flag: Path | None) -> str | bytes:
        if (secret := _find_secret(flag, SECRET_VARIABLE, self.secret_file)) is None:
            raise ConfigError(
                "no secret given; make one with `rendezvous secret > topic.secret`, then pass "
                f"--secret-file topic.secret or set {SECRET_VARIABLE}"
            )
        return secret

    def previous_secret(self, flag: Path | None) -> str | bytes | None:
        return _find_secret(flag, "RENDEZVOUS_PREVIOUS_SECRET", self.previous_secret_file)


def _find_secret(flag: Path | None, variable: str, named: Path | None) -> str | bytes | None:
    if flag is None and (text := os.environ.get(variable, "").strip("\r\n")):
        return text
    return read_secret(path) if (path := flag or named) else None


def load_settings(
    config_file: Path | None,
    trust_mode: str | None = None,
    history: str | None = None,
    **flags: object,
) -> Settings:
    """`flags` are fields of `Config`; those that were not given are None or False."""
    settings = _read_file(config_file) if config_file else Settings(Config())
    given: dict[str, Any] = {name: value for name, value in flags.items() if value or value == ""}
    if trust_mode is not None:
        given["trust"] = dataclasses.replace(settings.config.trust, mode=trust_mode)
    if history is not None:
        retention = parse_duration(history)
        given["history"] = dataclasses.replace(settings.config.history, retention=retention)
    return dataclasses.replace(settings, config=dataclasses.replace(settings.config, **given))


def read_secret(path: Path) -> str | bytes:
    """Text loses its byte-order mark and line ending. Anything else is taken as raw bytes."""
    data = read_bounded(path, "secret file", _MAX_SECRET_BYTES)
    try:
        return decode_file(data, path).rstrip("\r\n")
    except ConfigError:
        if marked_encoding(data):
            raise
        return data


def _read_file(path: Path) -> Settings:
    table = read_toml(path, "configuration file")
    try:
        if table.pop("version", _FILE_VERSION) != _FILE_VERSION:
            raise ConfigError(f"version must be {_FILE_VERSION}; is it from a later release?")
        if "secret" in table:
            raise ConfigError("a secret does not belong here; name its file with secret_file")
        for key in (*_SECRET_KEYS, "data_dir", "tls_certificate", "tls_key"):
            if key in table:
                table[key] = path.parent / as_path(key, table[key])
        return Settings(build(Config, table, elsewhere=_SECRET_KEYS), *map(table.get, _SECRET_KEYS))
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None
