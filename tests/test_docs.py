"""Every example runs, every link leads somewhere, and every setting and flag is documented."""

import dataclasses
import os
import re
import signal
import socket
import subprocess
import sys
import types
from pathlib import Path

import pytest
import typer

import rendezvous
from rendezvous import sim
from rendezvous._base.checks import Section
from rendezvous.cli.commands import app
from rendezvous.cli.settings import ClientConfig, LogConfig, load_settings
from rendezvous.hub.settings import HubConfig
from tests.support.commands import COMMAND, Process, environment, private, run, wait_for

ROOT = Path(__file__).parent.parent
README, TUTORIAL = ROOT / "README.md", ROOT / "docs/tutorial.md"
PAGES = [README, *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


ON_LOOPBACK = """
import functools, runpy, sys, rendezvous, rendezvous.aio
config = rendezvous.Config(listen="127.0.0.1:0")
for module in (rendezvous, rendezvous.aio):
    module.open_topic = functools.partial(module.open_topic, config=config)
sys.path.insert(0, sys.argv[1])
runpy.run_path(f"{sys.argv[1]}/{sys.argv[2]}")
"""


def saved_program(folder, name):
    """Runs a reader's program as it is written, except that it listens on loopback alone."""
    program = [sys.executable, "-u", "-c", ON_LOOPBACK]
    return Process(folder, name, program=program, as_json=False, secret=None)


def shell(script, folder, **variables):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env = environment(None, PATH=path, **variables)
    return subprocess.check_output(["sh", "-ec", script], cwd=folder, env=env, timeout=120)


@pytest.fixture(scope="module")
def router():
    with Process("dht", "--listen", "127.0.0.1:0") as dht:
        yield dht.expect("listening")["addrs"][0]


def test_the_readmes_trio_and_asyncio_programs_greet_each_other(tmp_path, monkeypatch, router):
    (export,) = re.findall("^export .*", README.read_text(), re.MULTILINE)
    script = f"{export}; echo $RENDEZVOUS_INVITE"
    invitation = shell(script.replace(")", f" --dht {router})"), tmp_path)
    monkeypatch.setenv("RENDEZVOUS_INVITE", invitation.decode())
    for name, program in zip(("one.py", "other.py"), blocks(README, "python"), strict=True):
        (tmp_path / name).write_text(program)
    with saved_program(tmp_path, "one.py") as one, saved_program(tmp_path, "other.py") as other:
        for process, greeting in ((one, b"from asyncio"), (other, b"from trio")):
            process.wait_until(lambda process=process: process.lines)
            assert greeting in process.lines[0]


@pytest.mark.install
@pytest.mark.timeout(900)
def test_the_readmes_install_from_git(tmp_path):
    (script,) = (block for block in blocks(README, "sh") if "REPOSITORY_URL" in block)
    script = script.replace("REPOSITORY_URL", ROOT.as_uri())
    lines = ["python -m venv env", ". env/bin/activate", script, "env/bin/rendezvous --version"]
    assert rendezvous.__version__.encode() in shell("\n".join(lines), tmp_path, PYTHONPATH="")


@pytest.mark.scenarios
def test_the_tutorials_test_finds_the_bug_and_its_last_step_mends_it(monkeypatch):
    first_try, _, test, mended = blocks(TUTORIAL, "python")

    def test_with(program, minutes):
        monkeypatch.setitem(sys.modules, "blocklist", module := types.ModuleType("blocklist"))
        exec(program, vars(module))
        exec(test, scope := {})
        scope["test_a_server_that_was_cut_off_catches_up"](minutes)

    test_with(first_try, 1)
    with pytest.raises(AssertionError):
        test_with(first_try, 15)
    test_with(mended, 1)
    test_with(mended, 15)


def test_the_tutorials_program_gives_its_list_to_a_late_copy(tmp_path, monkeypatch, router):
    for program in blocks(TUTORIAL, "python"):
        (tmp_path / program.split()[1]).write_text(program)
    _, invite = blocks(TUTORIAL, "sh")[0].replace("127.0.0.1:6881", router).splitlines()
    shell(invite, tmp_path)
    monkeypatch.setenv("RENDEZVOUS_INVITE", (tmp_path / "blocklist.invite").read_text())

    def has_the_address(process):
        count = len(process.lines)
        process.type("\n")
        process.wait_until(lambda: len(process.lines) > count)
        return process.lines[-1].strip() == b"['203.0.113.7']"

    with saved_program(tmp_path, "main.py") as first, saved_program(tmp_path, "main.py") as second:
        first.type("203.0.113.7\n")
        wait_for(lambda: has_the_address(second))
        with saved_program(tmp_path, "main.py") as late:
            wait_for(lambda: has_the_address(late))
            assert late.finish() == 0, late.stderr


@pytest.mark.scenarios
def test_a_seed_replays_as_the_contributors_section_says(tmp_path):
    (script,) = blocks(ROOT / "docs/architecture.md", "sh")
    shell(script, tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"run.trace", "run.html"}


@pytest.mark.install
@pytest.mark.timeout(900)
def test_an_upgrade_keeps_the_id_and_going_back_is_as_operations_says(release, router, tmp_path):
    data = tmp_path / "data"
    serve = ("serve", "room", "--history", "1h", "--data-dir", data, *private(router))

    def id_under(program):
        with Process(*serve, program=program) as node:
            id = node.expect("listening")["id"]
            node.expect("status")
            assert node.finish(signal.SIGTERM) == 0
        return id

    id = id_under(release)
    assert run(*serve, "--check").returncode == 0
    assert id_under(release) == id_under(COMMAND) == id
    for converted in ("trust.db*", "history/*"):
        refusal = subprocess.run(
            [*release, *serve], env=environment(), capture_output=True, timeout=60
        )
        assert b"is from a later release" in refusal.stderr
        for path in list(data.glob(converted)):
            path.unlink()
    assert id_under(release) == id


@pytest.mark.parametrize(
    "program",
    [
        pytest.param(block, id=f"{page.stem}-{number}")
        for page in PAGES
        if page not in (README, TUTORIAL, ROOT / "docs/hub.md")  # Each has a test of its own.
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
    printed = shell("\n".join(lines), tmp_path, no_proxy="*", **variables)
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
def test_the_commands_that_a_page_shows_exist_with_their_flags(page):
    for line in re.findall(r"(?m)(?:^|[`(/])rendezvous ([a-z][^`\n&)]*)", page.read_text()):
        command, words = typer.main.get_command(app), line.split()
        while words and hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        flags = {flag for option in command.params for flag in option.opts}
        assert {word for word in words if word.startswith("--")} <= flags, line


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^-\w ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings_that_exist(page):
    broken = []
    for target in re.findall(r"\]\((?!https?:)([^)]+)", prose(page)):
        path, _, anchor = target.partition("#")
        file = page.parent / path if path else page
        if not file.exists() or (anchor and anchor not in anchors(file)):
            broken.append(target)
    assert broken == []
