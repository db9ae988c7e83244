"""Options as people type them, and slips that are named for what they are."""

import json
from contextlib import AsyncExitStack

import pytest

from rendezvous.cli import service
from rendezvous.cli.settings import load_settings
from tests.support.commands import private
from tests.support.lab import SECRET

OFFLINE = private("127.0.0.1:9")


@pytest.fixture
def check(command, monkeypatch):
    monkeypatch.setenv("RENDEZVOUS_SECRET", SECRET)
    return lambda *flags: command("serve", "room", *flags, "--check", "--print-config", "--json")


@pytest.mark.parametrize(
    ("typed", "listen", "tls"),
    [
        ("8080", "127.0.0.1:8080", False),
        (":8080", ":8080", False),
        ("http://localhost:8080/", "localhost:8080", False),
        ("HTTPS://[::1]", "[::1]:443", True),
    ],
)
def test_a_hub_listens_at_a_port_or_a_url(check, typed, listen, tls):
    hub = json.loads(check(*OFFLINE, "--hub", typed)[1])["hub"]
    assert (hub["listen"], hub["tls"]) == (listen, tls)


@pytest.mark.parametrize(
    "typed", ["http://0.0.0.0:8080", "ftp://localhost", "http://localhost/hub", "http://[", "99999"]
)
def test_a_hub_that_cannot_answer_at_that_url_is_refused(check, typed):
    assert check(*OFFLINE, "--hub", typed)[0] == 2


def test_a_hub_is_called_by_the_same_spellings():
    urls = [load_settings(None, seed__url=t).seed.url for t in ("80", "hub.test:80", "https://a")]
    assert urls == ["http://127.0.0.1:80", "https://hub.test:80", "https://a"]


@pytest.mark.parametrize(("typed", "seconds"), [("1 day", 86400), ("0", 0)])
def test_history_a_level_and_a_name_are_taken_as_typed(check, typed, seconds):
    shown = json.loads(
        check(*OFFLINE, "--history", typed, "--log-level", "DEBUG", "--name", "Zoë")[1]
    )
    assert shown["topic"][0]["history"]["retention"] == seconds
    assert (shown["log"]["level"], shown["name"]) == ("debug", "Zoë")


def test_check_fails_if_no_router_is_of_our_family_and_warns_if_one_is_not(check):
    status, _, error = check(*private("[::1]:9"))
    assert (status, "error: the router [::1]:9 cannot be reached" in error) == (2, True)
    status, _, error = check(*OFFLINE, "--dht", "[::1]:9")
    assert (status, "warning: the router [::1]:9" in error) == (0, True)
    assert "router" not in check("--dht", "[::1]:9")[2]


@pytest.mark.parametrize("content", [b"", b"\r\n", "\r\n".encode("utf-16")])
def test_an_empty_token_file_is_named(command, tmp_path, content):
    (file := tmp_path / "me.token").write_bytes(content)
    status, _, error = command("send", "room", "hi", "--hub", "9", "--token-file", file)
    assert (status, f"{file} is empty" in error) == (2, True)


@pytest.mark.parametrize(
    ("piped", "sent"),
    [
        (b"two\nlines\n", [b"two\nlines"]),
        ("é\r\n".encode("utf-16"), ["é".encode()]),
        (b"\x89\xff\n", [b"\x89\xff\n"]),
        (b"\n", []),
    ],
)
def test_send_takes_its_message_from_stdin(command, monkeypatch, piped, sent):
    pieces, payloads = [b"", piped[1:], piped[:1]], []

    async def send(printer, *, payload, **_):
        payloads.append(payload)

    monkeypatch.setattr("rendezvous.cli.lines.read_some", lambda _: pieces.pop())
    monkeypatch.setattr("rendezvous.cli.seed.send", send)
    assert (command("send", "room", "--hub", "9")[0], payloads) == (0 if sent else 2, sent)


async def test_a_second_service_of_a_topic_warns_that_it_is_another_peer(monkeypatch):
    notes = []
    monkeypatch.setattr(service, "note", lambda text, level="info": notes.append((level, text)))
    monkeypatch.setenv("RENDEZVOUS_SECRET", SECRET)
    settings = load_settings(None, listen="127.0.0.1:0", dht_routers=["127.0.0.1:9"])
    plan = service.make_plan(settings, settings.topic("room"), None, None)
    async with AsyncExitStack() as stack:
        _, first = await service._open_node(stack, plan, is_service=True)
        _, second = await service._open_node(stack, plan, is_service=True)
    assert str(second) == f"{first}-2"
    assert [level for level, _ in notes] == ["warning"]
    assert "tokens, pins and blocks" in notes[-1][1]
