"""Settings as people type them, and key files as editors save them."""

import pytest

from rendezvous import Config, ConfigError, DataDirectory, HistoryConfig
from rendezvous._base.durations import parse_duration
from rendezvous._base.ed25519 import KeyPair
from rendezvous.identity import Certificate
from rendezvous.identity.keystore import load_certificate
from rendezvous.identity.verifier import ServerCheck
from rendezvous.sim import parse_scenario

KEY = KeyPair(bytes(32)).public
encodings = pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("1 day", 86400), ("2w", 1209600), ("0", 0), ("1 Hour 30 mins", 5400), ("1H30M", 5400)],
)
def test_a_duration_may_be_in_words(text, seconds, caplog):
    assert (parse_duration(text), caplog.text) == (seconds, "")


@pytest.mark.parametrize("text", ["1 month", "1y", "24", "day", ""])
def test_a_duration_that_could_mean_two_things_is_refused(text):
    with pytest.raises(ConfigError, match="not a duration"):
        parse_duration(text)


def test_a_capital_m_is_still_minutes_with_one_warning(caplog):
    assert [HistoryConfig(retention="7M").retention for _ in range(2)] == [420, 420]
    assert caplog.text.count("means minutes") == 1


def test_a_share_may_be_in_quotes_and_is_never_called_a_duration():
    scenario = 'group = [{{name = "a"}}]\nnetwork.loss = "{}"'.format
    assert parse_scenario(scenario("0.01")).settings.network.loss == 0.01
    with pytest.raises(ConfigError, match="loss: '1%' is not a number"):
        parse_scenario(scenario("1%"))


def test_a_router_needs_no_port():
    routers = Config(dht_routers=["localhost", "127.0.0.1", "::1", "[::1]", "[::1]:7"]).dht_routers
    assert routers == ("localhost:6881", "127.0.0.1:6881", "[::1]:6881", "[::1]:6881", "[::1]:7")
    for unclear in ("6881", "::1:6881", ""):
        with pytest.raises(ConfigError, match="not an address"):
            Config(dht_routers=[unclear])


@encodings
@pytest.mark.parametrize("text", ["{}", " ed25519:{}\r\n", "id      {}\r\nspki    SHA256:00\r\n"])
def test_how_a_key_file_was_saved_does_not_matter(tmp_path, encoding, text):
    (file := tmp_path / "keys/trusted/bob.pub").parent.mkdir(parents=True)
    file.write_bytes(text.format(KEY.hex()).encode(encoding))
    (directory := DataDirectory(tmp_path)).add("bob", file)
    assert [e.entry.fingerprints for e in directory.entries()] == [(f"ed25519:{KEY.hex()}",)] * 2


def test_a_file_that_is_no_key_is_named_and_not_quoted(tmp_path):
    (file := tmp_path / "room.secret").write_text("hunter2")
    with pytest.raises(ConfigError, match=r"room\.secret is not a key") as caught:
        DataDirectory(tmp_path).add("bob", file)
    assert "hunter2" not in str(caught.value)


@encodings
def test_how_a_pem_file_was_saved_does_not_matter(tmp_path, encoding):
    made, paths = Certificate.generate(), (tmp_path / "tls.crt", tmp_path / "tls.key")
    for path, pem in zip(paths, (made.certificate_pem(), made.key_pem()), strict=True):
        path.write_bytes(pem.decode().replace("\n", "\r\n").encode(encoding))
    assert load_certificate(*paths).spki == made.spki
    assert ServerCheck(None, paths[0]).context.cert_store_stats()["x509"] == 1
