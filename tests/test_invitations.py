import json
import quopri
import textwrap

import pytest
import trio

import rendezvous
from rendezvous import Config, ConfigError
from rendezvous._base import cbor
from rendezvous.invitation import Invitation, read_invitation, seal
from rendezvous.testing import open_local_dht
from tests.support.commands import Process, run
from tests.support.lab import SECRET

INVITATION = Invitation("café", "0f" * 32, ("127.0.0.1:6881",), "https://relay.example", True)
LINE = INVITATION.encode()
HERE = ("--listen", "127.0.0.1:0")


def wrapped(separator):
    return separator.join(textwrap.wrap(LINE, 23))


@pytest.mark.parametrize(
    "text",
    [
        LINE.upper(),
        LINE.capitalize() + ".",
        f"\ufeff“{LINE}”\r\n",
        f"Hi,\n\njoin with rdv1 and <{LINE}>\n\n-- \nSent from a phone",
        "> > " + wrapped("\r\n> > "),
        wrapped("-\n"),
        wrapped("\u00ad\u200b\u00a0"),
        quopri.encodestring(LINE.encode()).decode(),
        f"{LINE}\n\n> {LINE}",
        "".join(chr(ord(c) + 0xFEE0) for c in LINE),
        LINE[:4] + LINE[4:].replace("o", "0").replace("l", "1"),
    ],
    ids=lambda _: "",
)
def test_it_survives_mail_and_editors(text):
    assert read_invitation(text) == INVITATION


def test_no_slip_of_one_character_gives_another_topic_or_shows_the_secret():
    for at in range(4, len(LINE) - 1):
        other = "b" if LINE[at] == "a" else "a"
        for middle in ("", other, other + LINE[at], "8"):
            with pytest.raises(ConfigError, match="damaged") as caught:
                read_invitation(LINE[:at] + middle + LINE[at + 1 :])
            assert LINE[20:30] not in str(caught.value)
    assert "0f0f" not in repr(INVITATION)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (LINE[:-1], "a part is missing"),
        (LINE[1:], "not an invitation"),
        ("rdv2" + LINE[4:], "later release"),
        (f"{LINE} {Invitation('other', SECRET).encode()}", "several"),
        (seal(cbor.encode({"t": "room"})), "no topic and secret"),
        (seal(cbor.encode({"t": "room", "s": "x", "r": "ftp:"})), "relay"),
        (LINE.encode(), "is text"),
    ],
    ids=lambda _: "",
)
def test_what_is_wrong_is_named(text, complaint):
    with pytest.raises(ConfigError, match=complaint):
        read_invitation(text)


@pytest.mark.parametrize("secret", ["0F" * 32, "0f" * 32, "pässword", b"\xff\0" * 16])
def test_every_kind_of_secret_comes_back_as_it_was(secret):
    assert read_invitation(Invitation("t", secret).encode()).secret == secret


def test_the_users_own_settings_stand(caplog):
    applied = INVITATION.applied_to(Config())
    assert Invitation.to("café", INVITATION.secret, applied) == INVITATION
    own = Config(dht_routers=["127.0.0.1:1"], iroh=False)
    applied = INVITATION.applied_to(own)
    assert (applied.dht_routers, applied.relay, applied.hidden) == (own.dht_routers, None, True)
    assert Invitation("public", SECRET).applied_to(Config(dht_routers=[])).dht_routers == ()
    INVITATION.warn_of_other_routers(own)
    assert "our own routers are used" in caplog.text


async def test_the_library_takes_it_in_place_of_the_rest():
    async with open_local_dht() as dht:
        text = Invitation.to("room", SECRET, dht.config()).encode()
        bare = Config(listen="127.0.0.1:0", dht_routers=[])
        async with (
            rendezvous.open_topic("room", secret=SECRET, config=dht.config()),
            rendezvous.open_topic(invite=text, config=bare) as guest,
        ):
            with trio.fail_after(30):
                await guest.wait_joined()
    for wrong in ({"name": "room", "invite": text}, {"name": "room"}, {}):
        with pytest.raises(ConfigError):
            async with rendezvous.open_topic(**wrong, config=bare):
                pass


@pytest.mark.scenarios
def test_every_command_takes_it(tmp_path):
    (config := tmp_path / "c.toml").write_text('listen = "127.0.0.1:0"\ndht_routers = []\n')
    with Process("dht", *HERE) as dht:
        router = dht.expect("listening")["addrs"][0]
        line = run("invite", "room", "--dht", router, secret=None).stdout.decode()
        assert len(read_invitation(line).secret) == 64
        (file := tmp_path / "room.txt").write_text(line, encoding="utf-16", newline="\r\n")
        invited = ("--invite-file", file, "--config", config)
        # The variable of the secret is set too, and yields.
        with Process("serve", *invited, "--data-dir", tmp_path / "d") as service:
            id = service.expect("listening")["id"]
            sent = run("join", "--config", config, input=b"hi\n", RENDEZVOUS_INVITE=line)
            assert sent.returncode == 0
            service.expect("message", text="hi", topic="room")
            assert id in run("members", *invited).stdout.decode()
            assert id in run("records", *invited, "--json").stdout.decode()
            checks = map(json.loads, run("doctor", *invited, "--json").stdout.splitlines())
            assert {each["check"]: each["result"] for each in checks}["topic"] == "ok"


def test_a_given_secret_is_kept_and_misuse_is_explained(tmp_path):
    line = run("invite", "room", "--dht", "127.0.0.1:9", "--hidden").stdout.decode().strip()
    assert read_invitation(line) == Invitation("room", SECRET, ("127.0.0.1:9",), hidden=True)
    (file := tmp_path / "room.txt").write_text(line)
    for arguments, complaint in [
        ([line], b"other users can see"),
        (["other", "--invite-file", file], b"drop the other two"),
    ]:
        done = run("serve", *arguments, "--check")
        assert (done.returncode, complaint in done.stderr) == (2, True)
        assert line.encode() not in done.stderr
