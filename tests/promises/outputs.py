"""The JSON keys and Prometheus names of the surface, read from what the running code gives out.

Each sample is chosen to bring out its optional keys too. `a[].b` is the key `b` of the objects in
the list `a`.
"""

import dataclasses
import json
import os
import re
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import trio

from rendezvous import (
    Id,
    Lagged,
    Member,
    MemberChanged,
    MemberDown,
    MemberUp,
    Message,
    Missed,
    NeighborDown,
    NeighborUp,
    State,
    Status,
    Topic,
    UnreachableError,
)
from rendezvous._base.ed25519 import KeyPair
from rendezvous.cli import output, seed
from rendezvous.cli.commands import app
from rendezvous.cli.demo import _Demo
from rendezvous.cli.dht import show_records
from rendezvous.cli.doctor import examine
from rendezvous.cli.members import show_members
from rendezvous.cli.settings import ClientConfig, Secrets, Settings
from rendezvous.hub import Wallet
from rendezvous.hub.connection import Connection
from rendezvous.testing import open_local_dht
from tests.support.commands import private
from tests.support.hubs import start_hub
from tests.support.lab import LOOPBACK, SECRET, start_member, until

_SAMPLES = Path(__file__).parent / "version-1"
_ID = Id(KeyPair(bytes(32)).public)
_MEMBER = Member(_ID, "worker", {})
"""The keys of metadata are the user's, so the samples have none."""
_EVENTS = (
    Message(b"text", _ID, _ID, 0),
    Message(b"\xff", _ID, _ID, 0),
    NeighborUp(_ID),
    NeighborDown(_ID, "it left"),
    Status(State.JOINED, "connected"),
    MemberUp(_MEMBER),
    MemberChanged(_MEMBER),
    MemberDown(_MEMBER, "left"),
    Missed(_ID, 1),
    Lagged(1),
)
_SCENARIO = 'duration = "1s"\ndht.nodes = 1\ngroup = [{name = "alone"}]'


def _keys(value, path=""):
    if isinstance(value, list):
        for each in value:
            yield from _keys(each, f"{path}[]")
    elif isinstance(value, dict):
        for key, each in value.items():
            yield (inner := f"{path}.{key}" if path else key)
            yield from _keys(each, inner)


def _event_keys(source, events):
    return [f"{source} {event['event']}: {key}" for event in events for key in _keys(event)]


@contextmanager
def _printed():
    """Gives a list that afterwards holds the JSON lines which went to the descriptor of stdout."""
    objects, saved = [], os.dup(1)
    with tempfile.TemporaryFile() as file:
        os.dup2(file.fileno(), 1)
        try:
            yield objects
        finally:
            os.dup2(saved, 1)
            os.close(saved)
        file.seek(0)
        objects += map(json.loads, file)


def _run(*arguments):
    with _printed() as objects:
        app([*map(str, arguments)], standalone_mode=False)
    return objects


def _store_commands(folder):
    data = ("--data-dir", folder / "data")
    _run("trust", "add", "worker", _ID.hex(), *data)
    for command in ("id", "rotate cert", "rotate identity", "token create me --scope read"):
        name = " ".join(command.split()[:2])
        yield from _event_keys(f"{name} --json", _run(*command.split(), *data, "--json"))
    yield from _event_keys("token list --json", _run("token", "list", *data, "--json"))
    # Only a node retires a key, so the stored sample supplies one.
    (folder / "data/trust.db").write_bytes((_SAMPLES / "data/trust.db").read_bytes())
    yield from _event_keys("trust list --json", _run("trust", "list", *data, "--json"))


def _simulator(folder):
    (scenario := folder / "alone.toml").write_text(_SCENARIO)
    (played,) = _run("sim", scenario, "--compare", "--trace", folder / "trace", "--json")
    (replayed,) = _run("sim", "--replay", folder / "trace", "--json")
    for result in (played, played["compared"], replayed):
        result["states"].clear()  # Its keys are the values of `State`, which are listed there.
    yield from (f"sim --json: {key}" for key in _keys(played))
    yield from (f"sim --replay --json: {key}" for key in _keys(replayed))


def _settings(folder):
    (secret := folder / "secret").write_text(SECRET)
    options = ("--secret-file", secret, *private("127.0.0.1:9"))
    (shown,) = _run("serve", "room", *options, "--print-config", "--json")
    # The keys inside its sections are the settings, which are listed with their classes.
    yield from (f"serve --print-config --json: {key}" for key in shown)


async def _printer_events(config, hub):
    with _printed() as events:
        async with output.open_printer(as_json=True) as printer:
            await printer.listening(_ID, ["127.0.0.1:1"], ["127.0.0.1:2"], hub.url)
            for event in _EVENTS:
                await printer.event(event, "room", labelled=False)
            await show_records(printer, name="room", secret=SECRET, config=config, minutes=2)
            await show_members(
                printer,
                name="room",
                secrets=Secrets(SECRET, None),
                config=dataclasses.replace(LOOPBACK, peers=[hub.member.contact], presence=False),
                seed=ClientConfig(),
                seconds=30,
            )
            await examine(printer, settings=Settings(LOOPBACK), topic=None, secret_file=None)
            await _Demo(printer, None).tell("start", "text")
            with mock.patch.object(ClientConfig, "token", return_value="write"):
                client = ClientConfig(url=hub.url)
                await seed.send(printer, config=client, entries=(), topic="room", payload=b"text")
    return _event_keys("--json", events)


async def _responses(hub):
    lines, fetch = [], Connection.fetch

    async def fetch_and_list(connection, method, url, *arguments):
        body = await fetch(connection, method, url, *arguments)
        route = re.sub("/0x[0-9a-fA-F]{40}", "/{address}", url.partition("?")[0])
        route = re.sub("/members/[0-9a-f]{64}", "/members/{member}", route)
        route = re.sub("/[0-9a-f]{64}", "/{chat}", route).replace("/room", "/{topic}")
        lines.extend(f"{method} {route}: {key}" for key in _keys(json.loads(body)))
        return body

    other = Wallet(b"o" * 32).address
    with mock.patch.object(Connection, "fetch", fetch_and_list):
        async with hub.client(wallet=Wallet(b"w" * 32)) as client:
            for payload in (b"text", b"\xff"):
                await client.send("room", payload)
            async for _ in client.history("room"):
                pass
            await client.status()
            (member,) = await client.topic_members("room")
            await client.send_to_member("room", member["peer"], b"text")
            await client.send_direct("room", other, "text")
            await client.read_direct("room", other)
            chat = await client.create_group("room")
            await client.add_member("room", chat, other)
            await client.members("room", chat)
            await client.send_to_group("room", chat, "text")
            await client.read_group("room", chat)
    for route in (
        *("GET /healthz", "GET /readyz", "GET /peers/keys"),
        *("GET /topics/{topic}/traffic", "POST /topics/{topic}/vouchers"),
    ):
        response = await hub.call(*route.format(topic="room").split(), "read")
        lines += [f"{route}: {key}" for key in _keys(response.json())]
    with mock.patch.object(Topic, "send", side_effect=UnreachableError(_ID, "gone", "it left")):
        refusal = await hub.call("POST", f"/topics/room/members/{_ID}/messages", "write")
    return lines + [f"hub refusal: {key}" for key in refusal.json()]


async def _stream(hub):
    async with hub.client() as client, client.open_events("room", after="00" * 32) as stream:
        for event in _EVENTS:
            hub.state.topics["room"]._take(event)
        events = [await anext(stream)]
        while events[-1]["event"] != "lagged":
            events.append(await anext(stream))
    return _event_keys("hub event", events)


async def _metrics(hub):
    text = (await hub.call("GET", "/metrics", "read")).text
    kinds = dict(re.findall(r"^# TYPE (\w+) (\w+)", text, re.MULTILINE))
    return [
        f"prometheus: {name}{{{','.join(re.findall(r'([a-z_]+)=', labels))}}} {kinds[name]}"
        for name, labels in re.findall(r"^(\w+)(\S*) ", text, re.MULTILINE)
    ]


async def _running_node():
    with trio.fail_after(60):
        async with open_local_dht(1) as dht, trio.open_nursery() as nursery:
            # A hidden topic skips slot 0, in which a publisher would wait for rivals.
            hub = await start_hub(nursery, config=dht.config(hidden=True), wallets=["*"])
            # A neighbour that came before the first record would put that record off.
            await until(lambda: hub.topic.statistics().records_published)
            await start_member(nursery, dht.config(peers=[hub.member.contact]))
            await until(lambda: hub.topic.members)
            lines = await _printer_events(dht.config(hidden=True), hub)
            for read in (_responses, _stream, _metrics):
                lines += await read(hub)
            nursery.cancel_scope.cancel()
    return lines


def outputs():
    """Sorted, because their order depends on timing."""
    notes = mock.Mock(as_json=True)
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(output, "_notes", notes):
        lines = trio.run(_running_node)
        for read in (_store_commands, _simulator, _settings):
            lines += read(Path(folder))
        output.note("text", "warning")
    lines += [f"--log-format json: {key}" for key in json.loads(notes.put.call_args.args[0])]
    return sorted(set(lines))
