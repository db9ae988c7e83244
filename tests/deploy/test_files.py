import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.commands import Process, wait_for
from tests.support.hubs import start_hub
from tests.support.lab import SECRET
from tests.support.namespaces import Namespaces

HERE = Path(__file__).parent
DEPLOY = HERE.parents[1] / "deploy"
UNIT = (DEPLOY / "rendezvous@.service").read_text()


def call(*command, input=None):
    result = subprocess.run(command, input=input, capture_output=True, text=True, timeout=60)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


def composed():
    import yaml

    is_alone = shutil.which("docker-compose")
    compose = ["docker-compose"] if is_alone else ["docker", "compose"]
    command = [*compose, "-f", DEPLOY / "compose.yaml", "config"]
    return yaml.safe_load(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


@pytest.mark.tools
def test_systemd_accepts_the_unit_and_rates_it_as_hardened(tmp_path):
    unit = tmp_path / "rendezvous@room.service"
    unit.write_text(UNIT.replace("/opt/rendezvous/bin/rendezvous", sys.executable))
    assert "rendezvous@" not in call("systemd-analyze", "verify", unit)
    call("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)


def test_the_units_command_line_starts_a_node(tmp_path, monkeypatch):
    (line,) = re.findall(r"^ExecStart=\S+ (.*)", UNIT, re.MULTILINE)
    for specifier, value in {"%i": "my-room", "%S": tmp_path, "%d": tmp_path}.items():
        line = line.replace(specifier, shlex.quote(str(value)))
    (tmp_path / "secret").write_text(SECRET)
    (tmp_path / "previous").write_text("\n")
    (config := tmp_path / "c.toml").write_text('listen = "127.0.0.1:0"\ndht_routers = []')
    with Process(*shlex.split(line), "--config", config, secret=None) as node:
        node.expect("listening")
    assert (tmp_path / "rendezvous/my-room/keys/node.key").exists()


@pytest.mark.tools
async def test_promtool_accepts_the_rules_and_the_metrics_that_they_name(nursery):
    call("promtool", "check", "rules", DEPLOY / "alerts.yaml")
    call("promtool", "test", "rules", HERE / "alerts.test.yaml")
    metrics = (await (await start_hub(nursery)).call("GET", "/metrics", "read")).text
    call("promtool", "check", "metrics", input=metrics)
    named = set(re.findall(r"rendezvous_\w+", (DEPLOY / "alerts.yaml").read_text()))
    assert len(named) > 5 and named <= set(re.findall(r"^\w+", metrics, re.MULTILINE))


@pytest.mark.tools
@pytest.mark.namespaces
def test_the_compose_files_commands_make_one_swarm(tmp_path):
    """A namespace stands in for each container."""
    services = composed()["services"]
    (secret := tmp_path / "room").write_text(SECRET)
    (hosts := tmp_path / "hosts").write_text("10.77.0.1 dht\n")
    with Namespaces() as network:
        bridge, running = network.bridge(), []
        for number, name in enumerate(["dht", "one", "two", "three"], 1):
            (host := network.host(bridge, f"10.77.0.{number}")).use_hosts(hosts)
            command = services[name]["command"]
            words = command.split() if isinstance(command, str) else command
            words = [secret if word == "/run/secrets/room" else word for word in words]
            process = Process(*words, "--data-dir", tmp_path / name, secret=None, inside=host)
            running.append(network.enter_context(process))
        nodes = running[1:]
        assert nodes[0].expect("listening")["hub"].startswith("https://")
        wait_for(lambda: sum(len(node.neighbors()) for node in nodes) >= 4, 90)
