import dataclasses
import json
import signal
import tomllib

import pytest

from rendezvous import ConfigError, MemberUp
from rendezvous.cli import doctor
from rendezvous.cli.settings import Secrets, Settings, load_settings
from tests.support.commands import Process, run
from tests.support.lab import LOOPBACK, SECRET, start_member, until

ALONE = 'listen = "127.0.0.1:0"\ndht_routers = []\n'
AWKWARD = "a=b \x1b[2J\n\u202eé"


@pytest.fixture
def config(tmp_path):
    (file := tmp_path / "c.toml").write_text(ALONE)
    return file


def test_it_lists_names_and_metadata_as_text_and_is_not_listed_itself(config, tmp_path):
    own = f'{ALONE}name = "worker"\ndata_dir = "state"\nmetadata.gpu = '
    (file := tmp_path / "worker.toml").write_text(own + '"a100"')
    with Process("serve", "room", "--config", file, "--metadata", f"note={AWKWARD}") as service:
        id, peer = service.expect("listening")["id"], ("--peer", service.contact)
        with Process("join", "room", "--config", config, *peer, "--metadata", "k=") as member:
            other = service.expect("member_up", name=None, metadata={"k": ""})["peer"]
            # The service's own file names a data directory that is in use, and a pinned name.
            listed = run("members", "room", "--config", file, *peer)
            assert (listed.returncode, listed.stdout.decode().splitlines()) == (
                0,
                [f"{other} - k=", rf"{id} worker gpu=a100 'note=a=b \x1b[2J\n\u202eé'"],
            )

            file.write_text(own + '"h100"')
            service.popen.send_signal(signal.SIGHUP)
            fields = {"peer": id, "name": "worker", "metadata": {"gpu": "h100", "note": AWKWARD}}
            member.expect("member_changed", **fields, topic="room")
            assert member.finish() == 0
        service.expect("member_down", peer=other, reason="left")
        listed = run("members", "room", "--config", config, *peer, "--json")
        assert json.loads(listed.stdout) == {"event": "member", **fields}
        assert service.finish(signal.SIGTERM) == 0
    assert len(service.events("member_up")) == 1


@pytest.mark.parametrize(
    ("setting", "timeout", "status", "complaint"),
    [
        ("", "200ms", 1, b"no member was found in 0.2 s: "),
        ("", "0s", 2, b"above 0"),
        ("interop = true", "1s", 2, b"an interop topic has no list"),
    ],
)
def test_with_no_list_it_says_why(config, setting, timeout, status, complaint):
    config.write_text(ALONE + setting)
    result = run("members", "room", "--config", config, "--timeout", timeout)
    assert (result.returncode, result.stdout) == (status, b"")
    assert complaint in result.stderr


def test_metadata_is_merged_by_key_and_survives_print_config(config):
    topic = '[[topic]]\nname = "room"\nmetadata = {b = "topic", c = "topic"}'
    config.write_text(f'{ALONE}metadata = {{data_dir = "top", b = "top"}}\n{topic}')
    printed = run(
        "serve", "--config", config, "--metadata", f"c={AWKWARD}", "--print-config"
    ).stdout
    wanted = {"data_dir": "top", "b": "topic", "c": AWKWARD}
    assert tomllib.loads(printed.decode())["topic"][0]["metadata"] == wanted
    config.write_bytes(printed)
    assert load_settings(config).topic("room").config.metadata == wanted


@pytest.mark.parametrize(
    ("pair", "complaint"),
    [("gpu", "KEY=VALUE"), ("=a", "KEY=VALUE"), ("k=" + "v" * 512, "512"), ("k=\udcff", "Unicode")],
)
def test_bad_metadata_names_its_cure(pair, complaint):
    with pytest.raises(ConfigError, match=complaint):
        load_settings(None, metadata=[pair])


async def test_the_doctor_is_not_listed(nursery):
    member = await start_member(nursery, LOOPBACK)
    config = dataclasses.replace(LOOPBACK, peers=[member.contact])
    topic = Settings(config).topic("room")
    findings = await doctor._check_topic(topic, Secrets(SECRET, None), config)
    await until(lambda: not member.topic.neighbors)
    assert (findings[0].result, member.seen(MemberUp)) == ("ok", [])
    assert member.swarm.members.roster.rows.keys() <= {member.id}


def test_it_does_not_use_up_the_lines_that_wait_for_a_first_neighbour(config):
    with Process("join", "room", "--config", config) as writer:
        writer.type("precious\n")
        writer.popen.stdin.close()
        config.write_text(f'{ALONE}peers = ["{writer.contact}"]\n')
        run("members", "room", "--config", config)
        writer.expect("neighbor_down")
        with Process("join", "room", "--config", config) as reader:
            assert reader.expect("message")["text"] == "precious"
            assert writer.finish() == 0
