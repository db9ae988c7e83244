"""The library in real programs: the examples, an IPython kernel, pdb and a user's mypy."""

import dataclasses
import json
import os
import socket
import ssl
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
import pytest

from rendezvous import LinkConfig, Message, NeighborDown, sync
from rendezvous.testing import open_local_dht
from tests.support.commands import wait_for
from tests.support.lab import LOOPBACK, SECRET

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "docs/examples"
NO_TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # The usual authorities are slow to load.
DEAD_AFTER = 1.5
PRELUDE = """
import rendezvous, rendezvous.aio, rendezvous.sync
links = rendezvous.LinkConfig(dead_after={dead_after})
config = rendezvous.Config(listen="127.0.0.1:0", dht_routers=[], peers=[{contact!r}], links=links)
arguments = dict(name="room", secret={secret!r}, config=config)
"""


@pytest.fixture
def dht(tmp_path):
    with open_local_dht(2) as dht:
        (tmp_path / "cache.secret").write_text(f"{SECRET}\n")
        settings = f'listen = "127.0.0.1:0"\ndht_routers = {json.dumps(dht.routers)}\n'
        (tmp_path / "cache.toml").write_text(settings)
        yield dht


@pytest.fixture
def watcher():
    """A member that soon drops a silent neighbour."""
    config = dataclasses.replace(LOOPBACK, links=LinkConfig(dead_after=DEAD_AFTER))
    with sync.open_topic("room", secret=SECRET, config=config) as topic:
        yield topic


def prelude(watcher):
    contact = f"{watcher.id}@{watcher.addrs[0]}"
    return PRELUDE.format(dead_after=DEAD_AFTER, contact=contact, secret=SECRET)


def stay_idle(watcher):
    """The idle program's node must keep its link, and confirm a message by itself."""
    time.sleep(2 * DEAD_AFTER)
    watcher.broadcast(b"while idle")
    assert watcher.flush(timeout=10)


def first_message_on_an_unbroken_link(watcher):
    events = watcher.events(timeout=20)
    return next(each for each in events if isinstance(each, Message | NeighborDown)).payload


@contextmanager
def running(*arguments, **options):
    with subprocess.Popen([sys.executable, *arguments], text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def test_the_plain_script(dht, tmp_path):
    arguments = (EXAMPLES / "plain_script.py", "cache.secret", "cache.toml", "hi")
    with (
        sync.open_topic("room", secret=SECRET, config=dht.config()) as topic,
        running(*arguments, cwd=tmp_path, stdout=subprocess.PIPE) as script,
    ):
        assert next(topic.messages(timeout=30)).payload == b"hi"
        topic.broadcast(b"welcome")
        assert (script.communicate(timeout=30)[0], script.returncode) == ("'welcome'\n", 0)


@pytest.mark.tools
def test_a_write_in_one_uvicorn_worker_clears_the_caches_of_all_three(dht, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = ["-m", "uvicorn", "fastapi_cache:app", "--app-dir", EXAMPLES, "--workers", "3"]
    command += ["--host", "127.0.0.1", "--port", str(port), "--no-access-log"]
    command += ["--timeout-keep-alive", "120", "--timeout-worker-healthcheck", "60"]
    with running(*command, cwd=tmp_path, stderr=subprocess.PIPE) as server, ExitStack() as stack:
        clients = {}  # A connection stays with the worker that accepted it.

        def has_met_all():
            options = {"trust_env": False, "limits": httpx.Limits(keepalive_expiry=None)}
            for _ in range(10):
                client = httpx.Client(base_url=f"http://127.0.0.1:{port}", verify=NO_TLS, **options)
                with suppress(httpx.TransportError):
                    if (
                        clients.setdefault(client.get("/workers").json()["worker"], client)
                        is client
                    ):
                        stack.callback(client.close)
                        continue
                client.close()
            return len(clients) == 3

        def read(field, path="/items/colour"):
            answers = [client.get(path).json() for client in clients.values()]
            assert [answer["worker"] for answer in answers] == list(clients)
            return [answer[field] for answer in answers]

        wait_for(has_met_all, 60)
        wait_for(lambda: read("others", "/workers") == [2] * 3, 60)
        for client, colour in zip(clients.values(), ("red", "green", "blue"), strict=True):
            wait_for(lambda: all(read("cached")))
            client.put("/items/colour", json=colour).raise_for_status()
            wait_for(lambda colour=colour: read("value") == [colour] * 3, 10)
        server.terminate()
        log = server.communicate(timeout=30)[1]
    assert log.count("Application shutdown complete") == 3 and "Traceback" not in log, log


@pytest.mark.tools
@pytest.mark.parametrize(
    ("module", "wait", "read", "close"),
    [("sync", "", "next", "close"), ("aio", "await ", "await anext", "aclose")],
)
def test_a_topic_lives_across_the_cells_of_a_kernel(watcher, tmp_path, module, wait, read, close):
    from jupyter_client.manager import KernelManager

    manager = KernelManager(ip="127.0.0.1", connection_file=str(tmp_path / "kernel.json"))
    manager.kernel_spec.argv[0] = sys.executable
    manager.start_kernel(env={**os.environ, "IPYTHONDIR": str(tmp_path)})
    with ExitStack() as stack:
        stack.callback(manager.shutdown_kernel, now=True)
        (client := manager.client()).start_channels()
        stack.callback(client.stop_channels)
        client.wait_for_ready(60)

        def cell(code):
            reply = client.execute_interactive(code, timeout=60)["content"]
            assert reply["status"] == "ok", reply

        cell(f"{prelude(watcher)}topic = {wait}rendezvous.{module}.open_topic(**arguments)")
        cell(f"{wait}topic.wait_joined()")
        stay_idle(watcher)
        cell(f"message = {read}(topic.messages())\n{wait}topic.broadcast(message.payload.upper())")
        cell(f"{wait}topic.{close}()")
        cell("import threading\nassert 'rendezvous' not in [t.name for t in threading.enumerate()]")
        assert first_message_on_an_unbroken_link(watcher) == b"WHILE IDLE"


@pytest.mark.tools
def test_a_node_stays_linked_while_its_program_sits_at_the_prompt_of_pdb(watcher):
    program = f"""{prelude(watcher)}
import asyncio, pdb

async def main():
    async with rendezvous.aio.open_topic(**arguments) as topic:
        await topic.wait_joined()
        pdb.set_trace()
        await topic.broadcast((await anext(topic.messages())).payload.upper())

asyncio.run(main())
"""
    with running("-c", program, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        shown = ""
        while not shown.endswith("(Pdb) "):
            assert (character := process.stdout.read(1)), shown
            shown += character
        stay_idle(watcher)
        shown = process.communicate("p len(topic.neighbors)\ncontinue\n", timeout=30)[0]
    assert (shown.split()[0], process.returncode) == ("1", 0)
    assert first_message_on_an_unbroken_link(watcher) == b"WHILE IDLE"


TYPED_PROGRAM = """
import asyncio, dataclasses
from datetime import timedelta
from typing import assert_type

import rendezvous
from rendezvous import Config, Id, LinkConfig, Message, aio, sync
from rendezvous.hub import Wallet
from rendezvous.testing import LocalDht, open_local_dht

config = Config(clock_tolerance="2m", links=LinkConfig(dead_after=timedelta(seconds=5)))
config = dataclasses.replace(Config.from_file("c.toml"), clock_tolerance=timedelta(minutes=1))
assert_type(config.links.dead_after, float)
assert_type(rendezvous.BubbleMergeConfig(base_interval="1m").base_interval, float)
LinkConfig(dead_after=[])  # type: ignore[arg-type]
Wallet("00")

with open_local_dht() as dht, sync.open_node() as node, node.open_topic("", secret="") as topic:
    assert_type(dht, LocalDht)
    assert_type(topic, sync.Topic)
    assert_type(topic.broadcast(b"", timeout=1), Id)
    assert_type(next(topic.messages()), Message)
    assert_type(next(topic.requests()).author, Id)
    with topic.open_stream(b"") as stream:
        assert_type(stream, sync.Stream)
        assert_type(stream.peer, Id)
    topic.broadcast("text")  # type: ignore[arg-type]

async def main() -> None:
    topic = await aio.open_topic("", secret=rendezvous.read_secret("file"))
    assert_type(topic, aio.Topic)
    async with aio.open_node() as node, node.open_topic("", secret="") as other:
        assert_type(other, aio.Topic)
        assert_type(await anext(other.events()), rendezvous.Event)
        assert_type((await anext(other.requests())).payload, bytes)
        assert_type((await other.open_stream(b""))[1], asyncio.StreamWriter)
"""


@pytest.mark.tools
def test_a_users_mypy_gets_exact_types(tmp_path):
    (program := tmp_path / "program.py").write_text(TYPED_PROGRAM)
    examples = [EXAMPLES / "fastapi_cache.py", EXAMPLES / "plain_script.py"]
    command = [sys.executable, "-m", "mypy", "--strict", program, *examples]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
