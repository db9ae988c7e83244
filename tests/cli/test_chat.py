"""`join` on a terminal."""

import re
import signal
import textwrap

import pytest

from rendezvous.cli.terminal.labels import Labels
from rendezvous.invitation import Invitation
from tests.support.commands import Process, run
from tests.support.lab import SECRET
from tests.support.terminal import LEFT, UP, Terminal

HERE = ("--listen", "127.0.0.1:0")
HOSTILE = "\x1b[2J\x1b]0;title\x07<b>x</b> [red]y\r\u202e"


@pytest.fixture
def alone(tmp_path):
    (file := tmp_path / "alone.toml").write_text('listen = "127.0.0.1:0"\ndht_routers = []\n')
    return "--config", file


def test_two_people_talk_after_one_command_each_and_one_pasted_line(tmp_path):
    def person(name, *arguments):
        return Terminal("join", *HERE, *arguments, XDG_DATA_HOME=str(tmp_path / name))

    with Process("dht", *HERE) as dht:
        router = dht.expect("listening")["addrs"][0]
        # With a router of his own, Bob stays off the public DHT even if the invitation fails him.
        with person("a", "--name", "alice", "--dht", router) as alice:
            with person("b", "--dht", router) as bob:
                alice.expect("Paste an invitation")
                alice.type("\r")
                invitation = alice.expect("rdv1")
                bob.expect("Paste an invitation")
                bob.paste(invitation[:30] + "a" + invitation[30:])
                bob.expect("the invitation is damaged")
                bob.type("".join(f"> {part}\r" for part in textwrap.wrap(invitation, 50)))
                bob.expect("Your name")
                bob.type("Zoë\r")
                alice.expect("* Zoë joined")
                bob.expect("* alice joined")

                bob.type("half a li")
                bob.expect("> half a li")
                alice.type(f"helo{LEFT}l\r")
                assert re.fullmatch(r"\d\d:\d\d alice: hello", bob.expect("hello"))
                bob.expect("> half a li")
                bob.type("ne\r")
                assert alice.expect("half a li").endswith(" Zoë: half a line")
                row = next(n for n, line in enumerate(bob.screen.display) if "hello" in line)
                name, text = bob.screen.buffer[row][6], bob.screen.buffer[row][13]
                assert (name.bold, name.fg != "default", text.fg) == (True, True, "default")

                alice.type("/who\r/msg Zoë just us\r/msg nobody hi\r/invite\r/whoops\r//who\r")
                bob.expect("alice (to you alone): just us")
                bob.expect("alice: /who")
                alice.expect("* 2 here:")
                alice.expect("no one member is called nobody")
                assert alice.expect("rdv1", 2) == invitation
                assert not any("whoops" in line for line in bob.lines)
                bob.type("/quit\r")
                assert bob.finish() == 0
            alice.expect("* Zoë left")

            (file := tmp_path / "room.txt").write_text(invitation)
            with person("b", "--dht", router, "--name", "Zoë", "--invite-file", file) as bob:
                alice.expect("* Zoë joined", 2)
                bob.expect("* alice joined")
                bob.paste("one\r/quit")
                alice.expect("Zoë: /quit")
                bob.type("\x04")
                assert bob.finish() == 0
            alice.expect("* Zoë left", 2)
            alice.type("\x03")
            assert alice.finish() == 0


def test_a_peers_text_stays_text_and_a_signal_gives_the_terminal_back(alone):
    invitation = Invitation("room", SECRET).encode()
    options = ("--name", "a1ice", "--metadata", f"k={HOSTILE}")
    with Process("join", "room", *alone, *options) as peer:
        arguments = ("join", *alone, "--name", "alice", "--peer", peer.contact)
        with Terminal(*arguments, RENDEZVOUS_INVITE=invitation) as me:
            label = "a1ice#" + peer.expect("listening")["id"][:8]
            me.expect(f"* {label} joined")
            peer.type(HOSTILE + "\n")
            escaped = r"\x1b[2J\x1b]0;title\x07<b>x</b> [red]y\r\u202e"
            me.expect(f"{label}: {escaped}")
            me.type(f"/who\r/msg a1ice wrong\r/msg {label} right\r")
            me.expect(f"{label} k={escaped}")
            assert peer.expect("message", direct=True)["text"] == "right"
            me.type("again\r")
            peer.expect("message", text="again")
            me.type("draft")  # The line editor reads its history when it next draws the line.
            me.expect("> draft")
            me.type(f"{UP}\r")
            peer.expect("message", 2, text="again")
            assert me.screen.title == "" and "you are alice" in "".join(me.lines)
            me.popen.send_signal(signal.SIGTERM)
            assert me.finish() == 0


@pytest.mark.scenarios
def test_lines_that_reached_nobody_are_not_lost_silently(alone):
    with Terminal("join", "room", *alone, RENDEZVOUS_SECRET=SECRET) as me:
        me.expect("you are #")
        me.type("anybody?\r/quit\r")
        assert me.finish() == 1
        me.expect("(waits until somebody comes): anybody?")
        me.expect("error: nobody confirmed your last lines")


def test_the_id_and_the_data_directory_are_shown_only_when_asked_for(alone, tmp_path):
    variables = {"RENDEZVOUS_SECRET": SECRET, "XDG_DATA_HOME": str(tmp_path)}
    with Terminal("join", "room", *alone, "--name", "alice", columns=300, **variables) as me:
        assert me.expect("you are alice") == me.lines[0]
        me.type("/id\r")
        me.expect(f"your key is kept in {tmp_path}")
        contact = f"{me.expect('your id is').split()[-1]}@{me.expect('you listen on').split()[-1]}"
        with Process("join", "room", *alone, "--name", "bob", "--peer", contact):
            me.expect("* bob joined")


def test_json_and_pipes_ask_nothing(alone):
    with Terminal("join", *alone, "--json") as me:
        assert me.finish() == 2
        me.expect("no topic given")
    assert run("join", *alone).returncode == 2


@pytest.mark.scenarios
def test_a_named_join_comes_back_with_its_key_and_a_nameless_one_keeps_nothing(alone, tmp_path):
    def id_of(*arguments, home=tmp_path / "home"):
        done = run("join", *arguments, *alone, "--json", XDG_DATA_HOME=str(home))
        assert done.returncode == 0
        return re.search(rb'"id": "(\w+)"', done.stdout)[1], done.stderr

    id_of("room")
    assert not (tmp_path / "home").exists()
    bob, again, eve = (id_of("room", "--name", name)[0] for name in ("bob", "bob", "eve"))
    assert bob == again != eve
    assert b"the data directory is" in id_of("room", "--name", "bob")[1]
    assert b"nowhere to keep" in id_of("room", "--name", "bob", home=alone[1])[1]


def test_names_that_look_alike_are_marked_even_after_one_has_left():
    labels, (a, b, c, d) = Labels(), (bytes([n]) * 32 for n in range(1, 5))
    assert [labels.of(a, "bill"), labels.of(d, "Zoë"), labels.of(c, None)] == [
        *("bill", "Zoë", "#03030303")
    ]
    assert [labels.of(b, "bi11"), labels.of(a, "bill")] == ["bi11#02020202", "bill#01010101"]
    assert labels.of(c, "\N{CYRILLIC SMALL LETTER A}nn").endswith("#03030303")
