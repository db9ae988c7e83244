"""Each command that a message prints is run as it stands."""

import ast
import dataclasses
import re
import shlex
from pathlib import Path

import pytest
import typer.main

import rendezvous
from rendezvous import DataDirectory, PeerEntry, TrustConfig
from rendezvous._base.ed25519 import KeyPair
from rendezvous.cli.commands import app
from rendezvous.cli.service import default_data_dir
from rendezvous.errors import UntrustedError
from rendezvous.identity import Certificate
from rendezvous.identity.certificate import TlsKey
from rendezvous.identity.policy import Claims
from rendezvous.node import node_parts
from tests.support.lab import LOOPBACK

BOB, EVE = (KeyPair(bytes([n]) * 32).public for n in range(2))
STAY_RUNNING = ("join", "serve", "dht", "records", "doctor", "demo")
"""These would use the network, so their arguments are only parsed."""


def commands_in(text):
    return [
        shlex.split(found.partition(" > ")[0])
        for found in re.findall(r"`rendezvous ([^`]+)`", text)
    ]


def fixed_commands():
    """Those in the source's messages that have no part filled in. Docstrings are no messages."""
    found = set()
    for path in Path(rendezvous.__file__).parent.rglob("*.py"):
        if "`rendezvous " in (source := path.read_text(encoding="utf-8")):
            nodes = list(ast.walk(ast.parse(source)))
            docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
            for node in nodes:
                if isinstance(node, ast.Constant) and node not in docstrings:
                    found.update(map(tuple, commands_in(str(node.value))))
    return sorted(found)


@pytest.fixture
def paste(command):
    def run(message):
        assert (commands := commands_in(message)), message
        for words in commands:
            status, _, error = command(*words)
            assert status == 0, (words, error)

    return run


@pytest.fixture
def served():
    """What `serve my-room` leaves behind."""
    (directory := DataDirectory(default_data_dir("my-room"), create=True)).keys()
    return directory


@pytest.fixture
def folder(tmp_path):
    (path := tmp_path / "Zoë's data").mkdir()
    return path


def test_every_fixed_command_in_a_message_works_after_serve(command, served, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert ("id",) in (found := fixed_commands())
    for name, *rest in found:
        if name in STAY_RUNNING:
            typer.main.get_command(app).commands[name].make_context(name, rest)
        else:
            status, _, error = command(name, *rest)
            assert status == 0, (name, rest, error)


def test_the_commands_find_the_directory_of_serve_unless_there_are_several(command, served):
    DataDirectory(f"{served.path}-2", create=True).keys()
    assert served.keys().id.hex() in command("id")[1]
    assert str(served.path) in command("trust", "add", "bob", BOB.hex())[2]
    DataDirectory(default_data_dir("other"), create=True).keys()
    status, _, error = command("trust", "remove", "bob")
    first, second = map(shlex.split, error.partition("; add ")[2].split(" or "))
    assert (status, command("trust", "list", *second)[1]) == (2, "")
    assert command("trust", "list", *first)[1].startswith("bob ")


def test_no_directory_is_made_up_before_a_node_has_run(command):
    status, _, error = command("id")
    assert (status, "--data-dir" in error) == (2, True)
    assert not default_data_dir("").parent.exists()


def open_node(folder, **trust):
    config = dataclasses.replace(LOOPBACK, data_dir=folder, trust=TrustConfig(**trust))
    return rendezvous.open_node(config)


async def refusal(folder, claims, **trust):
    """Why a node on that folder refuses Bob's key, or None."""
    async with open_node(folder, **trust) as node:
        try:
            node_parts(node).policy.check(BOB, claims, b"room")
        except UntrustedError as error:
            return str(error)
    return None


@pytest.mark.parametrize(
    ("before", "name", "trust"),
    [
        ([], "Zoë", {"mode": "strict"}),
        ([], None, {"mode": "strict"}),
        ([("add", "bob", EVE.hex())], "bob", {}),
        ([("add", "bob", EVE.hex()), ("add", "robert", BOB.hex())], "bob", {}),
        ([], "bob", {"peers": [PeerEntry(name="bob", fingerprints=[EVE.hex()])]}),
        ([("add", "bob", EVE.hex())], "b\u043eb", {}),
        ([("block", BOB.hex())], "bob", {}),
        ([("add", "bob", BOB.hex()), ("add", "bob", "SHA256:" + "a" * 64)], "bob", {}),
    ],
    ids=["unlisted", "nameless", "changed", "renamed", "configured", "alike", "blocked", "tls"],
)
async def test_the_cure_of_a_refusal_lets_the_peer_in(command, paste, folder, before, name, trust):
    for words in before:
        command("trust", *words, "--data-dir", folder)
    claims = Claims(name, tls=TlsKey.of(Certificate.generate().der))
    paste(await refusal(folder, claims, **trust))
    assert await refusal(folder, claims, **trust) is None


async def test_no_command_is_printed_where_none_can_help(folder):
    blocked = await refusal(folder, Claims("bob"), blocked=[BOB.hex()])
    unlisted = await refusal(None, Claims("bob"), mode="strict")
    async with open_node(None) as node:
        node_parts(node).policy.admit(EVE, Claims("bob"), b"room")
        with pytest.raises(UntrustedError, match="restart this node") as changed:
            node_parts(node).policy.admit(BOB, Claims("bob"), b"room")
    assert "trust.blocked" in blocked and "trust.peers" in unlisted
    assert commands_in(f"{blocked} {unlisted} {changed.value}") == []


async def test_the_warning_of_learned_pins_has_commands_that_drop_them(paste, folder, caplog):
    async with open_node(folder) as node:
        node_parts(node).policy.admit(BOB, Claims("bob"), b"room")
    assert await refusal(folder, Claims("bob"), mode="strict") is None
    paste(caplog.text)
    assert DataDirectory(folder).entries() == []


@pytest.mark.parametrize(
    ("before", "words", "is_cured"),
    [
        (f"trust add eve {BOB.hex()}", f"trust add bob {BOB.hex()}", True),
        (f"trust block {BOB.hex()}", f"trust add bob {BOB.hex()}", True),
        ("token create me --scope read", "token create me --scope write", True),
        (f"trust add bob {EVE.hex()}", f"trust add bob {BOB.hex()}", True),
        ("id", "trust remove bob", False),
        ("id", "trust remove", False),
        ("id", f"trust unblock {BOB.hex()}", False),
        ("id", "token revoke me", False),
        ("id", "trust list --all", False),
    ],
    ids=lambda value: str(value)[:16],
)
def test_the_cure_of_a_command_works(command, paste, folder, before, words, is_cured):
    command(*before.split(), "--data-dir", folder)
    paste(command(*words.split(), "--data-dir", folder)[2])
    assert (command(*words.split(), "--data-dir", folder)[0] == 0) == is_cured


def test_a_revoked_key_is_blocked_on_a_peer_by_the_printed_command(command, paste, folder, served):
    old = DataDirectory(folder).keys().id
    paste(command("rotate", "identity", "--revoke", "--data-dir", folder)[2])
    assert served.blocked() == [f"ed25519:{old}"]


def test_a_comma_parts_scopes(command, served):
    assert "warning" not in command("token", "create", "me", "--scope", "read,write")[2]
    command("trust", "add", "bob", BOB.hex(), "--scope", "read, write,", "--scope", "read")
    assert [each.entry.scopes for each in served.entries()] == [("read", "write")] * 2
