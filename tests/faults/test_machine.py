"""Cancellation, closed pipes, taken ports and damaged files."""

import os
import signal
import socket
import subprocess
import sys

import pytest
import trio

import rendezvous
from rendezvous.testing import open_local_dht
from tests.support.commands import COMMAND, Process, environment, private, run
from tests.support.faults import held
from tests.support.lab import SECRET, start_member, talk, until
from tests.support.namespaces import Namespaces

OFFLINE = private("127.0.0.1:9")


class CancelAfter(trio.abc.Instrument):
    def __init__(self, steps):
        self.steps = steps
        self.scope = trio.CancelScope()

    def after_task_step(self, task):
        self.steps -= 1
        if not self.steps:
            self.scope.cancel()


@pytest.mark.scenarios
async def test_cancelling_at_any_step_and_rejoining_leaves_nothing(nursery, tmp_path):
    history = rendezvous.HistoryConfig(retention=60)
    async with open_local_dht(3) as dht:
        member = await start_member(nursery, dht.config(links=rendezvous.LinkConfig(redial_for=0)))
        await until(lambda: member.topic.statistics().records_published)
        config, before, joins = dht.config(data_dir=tmp_path, history=history), held(), 0
        for number in range(1, 51):
            trio.lowlevel.add_instrument(cancel := CancelAfter(number + number**2 // 4))
            with cancel.scope:
                async with rendezvous.open_topic("room", secret=SECRET, config=config) as topic:
                    await topic.broadcast(b"hello")
                    await topic.flush()
                    joins += 1
            trio.lowlevel.remove_instrument(cancel)
        assert 0 < joins < 45
        await until(lambda: all(n <= before[kind] for kind, n in held().items()), 15, 0.5)
        await talk(member, await start_member(nursery, config))


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="freezes a process")
def test_a_process_that_was_frozen_until_its_peer_gave_up_recovers(tmp_path):
    (config := tmp_path / "config.toml").write_text("links.dead_after = 1")
    options = ("join", "room", *OFFLINE, "--config", config)
    with Process(*options) as awake, Process(*options, "--peer", awake.contact) as frozen:
        awake.expect("neighbor_up")
        frozen.popen.send_signal(signal.SIGSTOP)
        awake.expect("neighbor_down")
        awake.type("while it slept\n")
        frozen.popen.send_signal(signal.SIGCONT)
        frozen.expect("message", text="while it slept")


def assert_one_line(result, complaint):
    assert (result.returncode, result.stderr.count(b"\n")) == (1, 1), result.stderr
    assert complaint in result.stderr.decode()


@pytest.mark.parametrize(
    "arguments", [["secret"], ["sim", "--list"], ["serve", "room", *OFFLINE, "--json"]]
)
def test_a_closed_stdout_is_one_line(arguments):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as closed:
        result = subprocess.run(
            [*COMMAND, *arguments],
            stdout=closed,
            stderr=subprocess.PIPE,
            env=environment(),
            timeout=60,
        )
    result.stderr = result.stderr.split(b"\n", b"data directory" in result.stderr)[-1]
    assert_one_line(result, "cannot write to stdout")


@pytest.mark.parametrize("option", ["--listen", "--hub"])
def test_a_taken_port_is_one_line(tmp_path, option):
    with socket.create_server(("127.0.0.1", 0)) as holder:
        taken = f"127.0.0.1:{holder.getsockname()[1]}"
        result = run("serve", "room", *OFFLINE, "--data-dir", tmp_path, option, taken)
    assert_one_line(result, "another port")


@pytest.mark.skipif(sys.platform != "linux", reason="finds the home as Linux does")
def test_a_user_with_no_home_needs_only_a_data_directory(tmp_path, monkeypatch):
    for variable in ("HOME", "XDG_DATA_HOME"):
        monkeypatch.delenv(variable, raising=False)
    script = "import pwd, rendezvous.cli; pwd.getpwuid = {}.__getitem__; rendezvous.cli.main()"
    homeless = {"program": [sys.executable, "-c", script]}
    with Process("serve", "room", *OFFLINE, "--data-dir", tmp_path, **homeless) as service:
        service.expect("listening")
    with Process("serve", "room", *OFFLINE, **homeless) as service:
        assert (service.finish(), "give --data-dir" in service.stderr) == (2, True)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("pattern", ["trust.db", "history/*.db"])
def test_a_damaged_database_is_one_line_and_is_left_as_it_is(tmp_path, pattern):
    arguments = ("join", "room", *OFFLINE, "--data-dir", tmp_path, "--history", "1h")
    assert run(*arguments).returncode == 0
    (path,) = tmp_path.glob(pattern)
    data = path.read_bytes()
    for damaged in (b"x" * 100 + data[100:], data[:4096].ljust(len(data), b"x"), data[:5000]):
        path.write_bytes(damaged)
        before = contents(tmp_path)
        assert_one_line(run(*arguments), f"{path.name} is damaged")
        assert contents(tmp_path) == before


@pytest.mark.namespaces
@pytest.mark.parametrize("was_used", [False, True])
def test_a_read_only_data_directory_is_one_line(tmp_path, was_used):
    arguments = ("join", "room", *OFFLINE, "--data-dir", tmp_path)
    assert not was_used or run(*arguments).returncode == 0
    mount = ["sh", "-c", 'mount --bind -o ro "$0" "$0" && exec "$@"', tmp_path]
    with Namespaces() as network:
        command = [*network.add().prefix, *mount, *COMMAND, *arguments]
        result = subprocess.run(command, input=b"", capture_output=True, env=environment())
    assert_one_line(result, "Read-only file system")
