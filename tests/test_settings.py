"""Secrets, durations and the configuration file, as a program gives them."""

import dataclasses
from datetime import timedelta
from random import Random

import pytest

from rendezvous import Config, ConfigError, HistoryConfig, LinkConfig, read_secret
from rendezvous.cli.settings import load_settings
from rendezvous.hub import Wallet
from rendezvous.records.keys import TopicKeys
from tests.support.lab import SECRET

FILE = """
data_dir = "state"
secret_file = "room.secret"
links.dead_after = "20s"
hub.listen = "127.0.0.1:8080"

[[topic]]
name = "caf\u00e9"
history.retention = "24h"
"""


@pytest.mark.parametrize("padded", [f"{SECRET}\n", f"\ufeff{SECRET}", f" {SECRET}\r\n".encode()])
def test_a_padded_secret_is_kept_with_a_warning_and_read_secret_trims_it(padded, tmp_path, caplog):
    (file := tmp_path / "secret").write_bytes(padded.encode() if type(padded) is str else padded)
    plain = TopicKeys("room", SECRET).fingerprint
    assert TopicKeys("room", read_secret(str(file))).fingerprint == plain
    TopicKeys("room", Random(1).randbytes(31) + b"\n")
    assert not caplog.text
    assert TopicKeys("room", padded).fingerprint != plain
    assert "read_secret" in caplog.text and SECRET not in caplog.text


def test_every_duration_takes_a_timedelta_or_text_and_reads_as_seconds():
    sections = [Config(), *filter(dataclasses.is_dataclass, vars(Config()).values())]
    durations = [(s, f.name) for s in sections for f in dataclasses.fields(s) if f.type is float]
    assert len(durations) > 30
    for section, name in durations:
        for given in (timedelta(seconds=90), "1m30s"):
            assert getattr(dataclasses.replace(section, **{name: given}), name) == 90.0


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"dead_after": "soon"}, "dead_after: 'soon' is not a duration"),
        ({"dead_after": timedelta(0)}, "dead_after must be a number above 0"),
        ({"redial_for": "-1s"}, "redial_for must be a number of 0 or more"),
        ({"max_links": timedelta(1)}, "max_links must be a whole number"),
    ],
)
def test_a_bad_duration_names_its_setting(settings, complaint):
    with pytest.raises(ConfigError, match=complaint):
        LinkConfig(**settings)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_from_file_gives_what_the_command_gets(tmp_path, encoding):
    (file := tmp_path / "c.toml").write_text(FILE, encoding, newline="\r\n")
    top = Config(data_dir=tmp_path / "state", links=LinkConfig(dead_after=20))
    assert Config.from_file(str(file)) == Config.from_file(file, topic="other") == top
    listed = dataclasses.replace(top, history=HistoryConfig(retention=86400))
    assert Config.from_file(file, topic="cafe\u0301") == listed
    assert (load_settings(file).config, load_settings(file).topics[0].config) == (top, listed)


def test_a_missing_or_wrong_file_is_named(tmp_path):
    file = tmp_path / "c.toml"
    for read in (Config.from_file, read_secret):
        with pytest.raises(ConfigError, match=r"cannot read .*c\.toml"):
            read(file)
    file.write_text("lisen = ':1'")
    with pytest.raises(ConfigError, match=r"c\.toml: unknown key lisen; did you mean 'listen'"):
        Config.from_file(file)


def test_a_wallet_takes_hex_and_never_shows_a_bad_key():
    key = Random(1).randbytes(32)
    for text in (key.hex(), f"0x{key.hex().upper()}\n"):
        assert Wallet(text).sign(b"") == Wallet(key).sign(b"")
    for text in (key.hex()[:32], key.hex()[1:] + "g"):
        with pytest.raises(ConfigError, match="64 hex digits") as caught:
            Wallet(text)
        assert text not in str(caught.value)
