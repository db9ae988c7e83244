"""Every example runs, and the reference pages name every setting and flag."""

import dataclasses
import functools
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import trio
import typer

import rendezvous
from rendezvous import sim
from rendezvous._base.checks import Section
from rendezvous.cli.commands import app
from rendezvous.cli.settings import ClientConfig, LogConfig, load_settings
from rendezvous.hub.settings import HubConfig
from rendezvous.testing import open_local_dht
from tests.support.commands import Process, environment
from tests.support.lab import SECRET

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


async def test_two_copies_of_the_readme_program_greet_each_other(monkeypatch, nursery):
    (program,) = blocks(ROOT / "README.md", "python")
    printed, lines = trio.open_memory_channel(2)
    scope = {"print": lambda *words: printed.send_nowait(words)}
    exec(program.replace("trio.run(main)", ""), scope)
    async with open_local_dht() as dht:
        on_loopback = functools.partial(rendezvous.open_topic, config=dht.config())
        monkeypatch.setattr(rendezvous, "open_topic", on_loopback)
        monkeypatch.setenv("RENDEZVOUS_SECRET", SECRET)
        nursery.start_soon(scope["main"])
        nursery.start_soon(scope["main"])
        with trio.fail_after(30):
            assert [(await lines.receive())[1] for _ in range(2)] == [b"hello"] * 2


@pytest.mark.parametrize(
    "program",
    [
        pytest.param(block, id=f"{page.stem}-{number}")
        for page in PAGES[1:]
        if page.name != "hub.md"
        for number, block in enumerate(blocks(page, "python"))
    ],
)
def test_the_programs_in_the_docs_run_and_their_assertions_hold(program):
    assert "assert " in program
    exec(program, {"__name__": "example"})


@pytest.mark.tools
def test_the_hub_pages_commands_and_program(tmp_path):
    (script,), (program,) = (blocks(ROOT / "docs/hub.md", kind) for kind in ("sh", "python"))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    (tmp_path / "client.py").write_text(program)
    lines = [
        "trap 'kill $!; wait' EXIT",
        script.replace("127.0.0.1:8080", address),
        f"HUB_URL=http://{address} RENDEZVOUS_TOKEN=$(cat me.token) python client.py",
    ]
    variables = {"RENDEZVOUS_LISTEN": "127.0.0.1:0", "RENDEZVOUS_DHT": "127.0.0.1:9"}
    variables |= {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "no_proxy": "*"}
    command, env = ["sh", "-ec", "\n".join(lines)], environment(None, **variables)
    printed = subprocess.check_output(command, cwd=tmp_path, env=env, timeout=120)
    assert b'"text":"hello"' in printed and b'"text":"hello again"' in printed


def test_the_configuration_example_loads(tmp_path):
    (text,) = blocks(ROOT / "docs/configuration.md", "toml")
    (file := tmp_path / "example.toml").write_text(text)
    assert load_settings(file).config != rendezvous.Config()


def test_the_scenario_example_passes():
    (text,) = blocks(ROOT / "docs/simulator.md", "toml")
    assert sim.run(sim.parse_scenario(text)).failures == ()


def test_the_chat_example():
    with Process("dht", "--listen", "127.0.0.1:0") as dht:
        router = dht.expect("listening")["addrs"][0]
        chat = [sys.executable, ROOT / "docs/examples/chat.py", "room"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": environment()}
        with subprocess.Popen([*chat, "reader", router], **pipes) as reader:
            subprocess.run([*chat, "writer", router], input=b"hi\n", env=environment(), check=True)
            assert b"'writer': 'hi'\n" in iter(reader.stdout.readline, b"")
            reader.communicate(timeout=30)


def example(name, *arguments):
    program = [sys.executable, ROOT / "docs/examples" / name]
    return Process(*arguments, program=program, as_json=False)


def test_the_job_farm_example():
    assert len((ROOT / "docs/examples/job_farm.py").read_text().splitlines()) < 60
    with Process("dht", "--listen", "127.0.0.1:0") as dht:
        router = dht.expect("listening")["addrs"][0]
        worker, other, boss = (
            example("job_farm.py", role, router) for role in ("worker", "worker", "boss")
        )
        with worker, other, boss:
            assert boss.finish() == 0, boss.stderr
    results = sorted(tuple(map(int, re.findall(rb"\d+", line)[:2])) for line in boss.lines)
    assert [number for number, _ in results] == list(range(10**9, 10**9 + 40))
    assert all(factor > 1 and number % factor == 0 for number, factor in results)


def test_the_file_example(tmp_path):
    (original := tmp_path / "original").write_bytes(os.urandom(5_000_000))
    with Process("dht", "--listen", "127.0.0.1:0") as dht:
        router = dht.expect("listening")["addrs"][0]
        with (
            example("send_file.py", "receive", "desk", tmp_path / "copy", router) as receiver,
            example("send_file.py", "send", "desk", original, router) as sender,
        ):
            assert (sender.finish(), receiver.finish()) == (0, 0), sender.stderr + receiver.stderr
    assert (tmp_path / "copy").read_bytes() == original.read_bytes()
    assert " 52% " in sender.stderr and f"[{'#' * 40}] 100% " in sender.stderr


def test_the_own_overlay_example():
    command = [sys.executable, ROOT / "docs/examples/own_overlay.py"]
    lines = subprocess.run(command, capture_output=True, check=True).stdout.splitlines()
    assert {line.split()[0] for line in lines} == {b"one", b"two", b"three"}


def setting_names(kind):
    for field in dataclasses.fields(kind):
        yield field.name
        if isinstance(field.type, type) and issubclass(field.type, Section):
            yield from setting_names(field.type)


def test_every_setting_is_documented():
    page = (ROOT / "docs/configuration.md").read_text()
    kinds = (rendezvous.Config, HubConfig, LogConfig, ClientConfig)
    assert [name for kind in kinds for name in setting_names(kind) if f"`{name}`" not in page] == []


def test_every_command_and_flag_is_documented():
    page = "".join(
        (ROOT / "docs" / name).read_text()
        for name in ("command-line.md", "simulator.md", "trust.md")
    )
    commands = list(typer.main.get_command(app).commands.items())
    for name, command in commands:
        commands += [
            (f"{name} {sub}", each) for sub, each in getattr(command, "commands", {}).items()
        ]
        flags = [flag for option in command.params for flag in option.opts if flag[0] == "-"]
        assert [word for word in (name, *flags) if f"`{word}" not in page] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
