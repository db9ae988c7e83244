import dataclasses
import time

import pytest

from rendezvous.cli import doctor
from rendezvous.cli.settings import Settings
from rendezvous.environment import Environment
from rendezvous.identity import open_identity
from rendezvous.testing import open_local_dht
from tests.support.commands import private, run
from tests.support.lab import LOOPBACK, OTHER_SECRET, SECRET, start_member, until


async def examine(config, monkeypatch, secret=SECRET, topic="room"):
    """Each check's last finding."""
    monkeypatch.setenv("RENDEZVOUS_SECRET", secret)
    settings = Settings(config)
    findings = doctor._findings(settings, topic and settings.topic(topic), None)
    return {check: f"{result}: {detail}" async for check, result, detail in findings}


async def test_a_sound_setup_passes_every_check(nursery, monkeypatch, tmp_path):
    async with open_local_dht(3) as dht:
        peer = await start_member(nursery, config := dht.config(data_dir=tmp_path))
        await peer.topic.broadcast(b"for the first real neighbour")
        found = await examine(config, monkeypatch)
    assert peer.topic.statistics().messages_queued == 1
    checks = ("extras", "keys", "secret", "routers", "put and get", "address", "topic", "clock")
    assert {check: text[:2] for check, text in found.items()} == dict.fromkeys(checks, "ok")


@pytest.mark.parametrize(
    ("secret", "offset", "check", "cure"),
    [(OTHER_SECRET, 0, "topic", "secret"), (SECRET, 600, "clock", "clock")],
)
async def test_a_peer_shows_a_wrong_secret_or_clock(
    nursery, monkeypatch, secret, offset, check, cure
):
    async with open_local_dht(3) as dht:
        skewed = Environment(wall_clock=lambda: time.time() + offset)
        peer = await start_member(nursery, dht.config(), skewed)
        await until(lambda: peer.topic.statistics().records_published)
        found = await examine(dht.config(peers=[peer.contact]), monkeypatch, secret)
    assert found[check].startswith("failed") and cure in found[check]


async def test_a_weak_secret_bad_keys_and_a_missing_extra_each_get_a_cure(monkeypatch, tmp_path):
    with open_identity(tmp_path, Environment().random):
        config = dataclasses.replace(LOOPBACK, data_dir=tmp_path, lan=True)
    (tmp_path / "keys/node.key").chmod(0o644)
    monkeypatch.setattr(doctor, "is_installed", lambda extra: extra != "lan")
    found = await examine(config, monkeypatch, "password", None)
    assert "failed" in found["keys"] and "chmod 600" in found["keys"]
    assert "failed" in found["secret"] and "rendezvous secret" in found["secret"]
    assert found["extras"] == (
        "failed: lan is missing; run `pip install '.[lan]'` in a clone of Rendezvous"
    )
    (tmp_path / "keys/node.pub").write_bytes(bytes(32))
    assert "node.pub" in (await examine(config, monkeypatch, topic=None))["keys"]


@pytest.mark.scenarios
def test_a_dead_router_fails_the_command_with_a_cure():
    result = run("doctor", *private("127.0.0.1:9"))
    assert result.returncode == 1
    assert b"failed routers      127.0.0.1:9 does not answer; check" in result.stdout
