import json
import signal
import socket
import tempfile
import tomllib

import pytest

from rendezvous import ConfigError
from rendezvous.cli.service import default_data_dir, describe_plan, make_plan
from rendezvous.cli.settings import load_settings
from tests.support.commands import Process, private, run, wait_for
from tests.support.lab import OTHER_SECRET, SECRET

ALONE = 'listen = "127.0.0.1:0"\ndht_routers = []\n'
TWO_TOPICS = f"""{ALONE}
history.retention = "24h"
hub.listen = "127.0.0.1:0"
log.format = "json"

[[topic]]
name = "jobs"
secret_file = "jobs"

[[topic]]
name = "alerts"
secret_file = "alerts"
history.retention = "90s"
"""


@pytest.fixture
def config(tmp_path):
    (tmp_path / "jobs").write_text(SECRET)
    (tmp_path / "alerts").write_text(OTHER_SECRET)
    (file := tmp_path / "c.toml").write_text(TWO_TOPICS)
    return file


def join(topic, service, secret):
    return Process("join", topic, *private("127.0.0.1:9"), "--peer", service.contact, secret=secret)


def test_check_and_print_config_start_nothing_and_show_no_secret(config):
    assert run("serve", "--config", config, "--check", secret=None).returncode == 0
    printed = run("serve", "--config", config, "--print-config", secret=None).stdout.decode()
    shown = tomllib.loads(printed)
    assert [topic["history"]["retention"] for topic in shown["topic"]] == [86400, 90]
    assert SECRET not in printed and not default_data_dir("jobs").exists()
    config.write_text(printed)
    assert describe_plan(make_plan(load_settings(config), None, None, None)) == shown
    config.with_name("alerts").unlink()
    result = run("serve", "--config", config, "--check", secret=None)
    assert (result.returncode, b"alerts" in result.stderr) == (2, True)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("hub.walets = []", "did you mean 'wallets'"),
        ("hubb.tls = true", "did you mean 'hub'"),
        ('hub.wallets = ["me"]', "hub.wallets"),
        ('log.level = "loud"', "log.level must be"),
        ('[[topic]]\nname = "a"\nlisten = ":1"', "move it to the top"),
        ('[[topic]]\nname = "a"\nhiden = true', "did you mean 'hidden'"),
        ('[[topic]]\nname = "a"\n[[topic]]\nname = "a"', "two topics have one name"),
        ('topic = "a"', "head each with"),
    ],
)
def test_a_bad_service_setting_names_its_cure(tmp_path, text, complaint):
    (file := tmp_path / "c.toml").write_text(text)
    with pytest.raises(ConfigError, match=complaint):
        load_settings(file)


def test_one_variable_is_not_taken_for_the_secrets_of_several_topics(config):
    result = run("serve", "--config", config, "--check", secret=SECRET)
    assert (result.returncode, b"RENDEZVOUS_SECRET" in result.stderr) == (2, True)


@pytest.mark.scenarios
def test_a_service_of_two_topics_takes_sends_reloads_and_logs_json(config):
    made = run("token", "create", "me", "--scope", "write", "--config", config)
    with Process("serve", "--config", config, secret=None) as service:
        send = ("send", "--hub", service.expect("listening")["hub"])
        with join("jobs", service, SECRET) as jobs, join("alerts", service, OTHER_SECRET) as alerts:
            sent = run(*send, "jobs", "héllo", RENDEZVOUS_TOKEN=made.stdout.decode())
            assert jobs.expect("message", text="héllo")["id"] == sent.stdout.decode().strip()
            refused = run(*send, "jobs", "no", RENDEZVOUS_TOKEN="rvt_wrong")
            assert (refused.returncode, b"401" in refused.stderr) == (1, True)
            alerts.type("fire\n")
            service.expect("message", text="fire", topic="alerts")

            config.with_name("jobs").write_text(OTHER_SECRET[::-1])
            service.popen.send_signal(signal.SIGHUP)
            service.expect("neighbor_down", topic="jobs")
            assert alerts.neighbors()

            config.write_text('trust.mode = "strict"\n' + TWO_TOPICS)
            service.popen.send_signal(signal.SIGHUP)
            service.expect("neighbor_down", topic="alerts")

            config.write_text("broken")
            service.popen.send_signal(signal.SIGHUP)
            while "not reloaded" not in json.loads(service.popen.stderr.readline())["text"]:
                pass
        assert service.finish(signal.SIGTERM) == 0


@pytest.mark.skipif(not hasattr(socket, "AF_UNIX"), reason="systemd's protocol needs Unix sockets")
def test_it_tells_systemd_when_it_is_ready_feeds_the_watchdog_and_keeps_its_identity(monkeypatch):
    options = ("serve", "room", *private("127.0.0.1:9"))
    with (
        tempfile.TemporaryDirectory() as folder,  # A socket's path must be short.
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd,
    ):
        systemd.bind(f"{folder}/notify")
        systemd.settimeout(30)
        monkeypatch.setenv("NOTIFY_SOCKET", f"{folder}/notify")
        monkeypatch.setenv("WATCHDOG_USEC", "300000")
        with Process(*options) as service:
            assert [systemd.recv(99) for _ in range(3)] == [b"READY=1", *[b"WATCHDOG=1"] * 2]
            id = service.expect("listening")["id"]
            service.popen.send_signal(signal.SIGTERM)
            wait_for(lambda: systemd.recv(99) == b"STOPPING=1")
            assert service.finish() == 0
    with Process(*options) as again:
        assert again.expect("listening")["id"] == id
        with Process(*options) as twin:
            assert twin.expect("listening")["id"] != id
    assert default_data_dir("room") != default_data_dir("Room")
