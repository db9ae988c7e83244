import re
from random import Random

import pytest

from rendezvous import ConfigError, read_secret
from rendezvous.cli.lines import LineSplitter
from rendezvous.cli.settings import load_settings, read_secrets
from tests.support.commands import Process, private, run

OFFLINE = private("127.0.0.1:9")


@pytest.mark.parametrize(
    ("arguments", "status", "complaint"),
    [
        (["join", "room", *OFFLINE], 2, "rendezvous secret"),
        (["join"], 2, "no topic given"),
        (["join", "room", *OFFLINE, "--secret", "x"], 2, "No such option"),
        (["serve", "room", *OFFLINE, "--peer", "nobody"], 2, "ID@HOST:PORT"),
        (["serve", "room", *OFFLINE, "--secret-file", "absent"], 2, "cannot read the secret file"),
        (["dht", *OFFLINE, "--public"], 2, "private"),
    ],
)
def test_an_error_is_one_line_with_its_status(arguments, status, complaint):
    result = run(*arguments, secret=None)
    assert (result.returncode, result.stdout, result.stderr.count(b"\n")) == (status, b"", 1)
    assert complaint in result.stderr.decode()


def test_secret_prints_a_new_strong_one_and_a_weak_one_gets_a_warning():
    secret = run("secret").stdout.decode()
    assert re.fullmatch(r"[0-9a-f]{64}\n", secret)
    assert b"weak" not in run("join", "room", *OFFLINE, secret=secret).stderr
    assert b"weak" in run("join", "room", *OFFLINE, secret="password").stderr


def test_check_finds_a_bad_seed_url():
    result = run(
        "serve", "room", *OFFLINE, "--check", "--seed-url", "nonsense", RENDEZVOUS_TOKEN="t"
    )
    assert (result.returncode, b"a hub's URL" in result.stderr) == (2, True)


def test_flags_beat_the_environment_which_beats_the_file(tmp_path, monkeypatch):
    (file := tmp_path / "c.toml").write_text('listen = "127.0.0.1:0"\ndht_routers = []\n')

    def host(*flags):
        with Process("serve", "room", "--config", file, *flags) as process:
            return process.expect("listening")["addrs"][0].rpartition(":")[0]

    assert host() == "127.0.0.1"
    monkeypatch.setenv("RENDEZVOUS_LISTEN", "[::1]:0")
    assert (host(), host("--listen", "127.0.0.1:0")) == ("[::1]", "127.0.0.1")


def test_a_file_takes_durations_and_paths_beside_itself(tmp_path):
    text = 'secret_file = "s"\ndata_dir = "d"\n[publisher]\nbase_interval = "1m30s"\n'
    (file := tmp_path / "c.toml").write_text(text, encoding="utf-16")
    settings = load_settings(file)
    assert (settings.secret_file, settings.config.data_dir) == (tmp_path / "s", tmp_path / "d")
    assert settings.config.publisher.base_interval == 90


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (
            "[publisher]\nbase_intervall = 1",
            "publisher.base_intervall; did you mean 'base_interval'",
        ),
        ('[dht]\nget_timeout = "soon"', "dht.get_timeout: 'soon' is not a duration"),
        ("[dht]\nretries = -1", "dht.retries must be"),
        ('secret = "x"', "secret_file"),
        ("version = 2", "later release"),
        ("listen = ", "not valid TOML"),
        ("a = " + "[" * 5000, "nests too deeply"),
        ("a" + ".a" * 50_000 + " = 1", "nests too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_file_names_itself_the_key_and_the_cure(tmp_path, text, complaint):
    (file := tmp_path / "c.toml").write_text(text)
    with pytest.raises(ConfigError, match=f"c.toml.*{complaint}"):
        load_settings(file)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["", "\n", "\r\n"])
def test_how_a_file_was_saved_changes_neither_a_secret_nor_a_line(tmp_path, encoding, ending):
    (file := tmp_path / "secret").write_bytes(data := f"sécret{ending}".encode(encoding))
    assert read_secret(file) == "sécret"
    splitter, pieces = LineSplitter(100), [*(bytes([byte]) for byte in data), b""]
    assert [line for piece in pieces for line in splitter.feed(piece)] == ["sécret".encode()]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-le"])
def test_a_secret_in_an_unmarked_encoding_is_refused_and_random_bytes_are_kept(tmp_path, encoding):
    (file := tmp_path / "secret").write_bytes("a long sécret\r\n".encode(encoding))
    with pytest.raises(ConfigError, match="save it as UTF-8"):
        read_secret(file)
    file.write_bytes(raw := b" " + Random(1).randbytes(30) + b"\n")
    assert read_secret(file) == raw


def test_what_surrounds_a_secret_is_no_part_of_it(tmp_path, monkeypatch):
    (file := tmp_path / "secret").write_text(" two words \n  \n")
    monkeypatch.setenv("RENDEZVOUS_PREVIOUS_SECRET", "\ufeffolder\r")
    secrets = read_secrets(load_settings(None).topic("room"), file, None)
    assert (secrets.current, secrets.previous) == ("two words", "older")


def test_a_name_is_one_topic_in_either_unicode_form_and_a_key_in_either_case():
    with Process("serve", "caf\u00e9", *OFFLINE) as reader:
        peer = ("--peer", reader.contact.upper())
        assert run("join", "cafe\u0301", *OFFLINE, *peer, input=b"hello").returncode == 0
        reader.expect("message", text="hello")
