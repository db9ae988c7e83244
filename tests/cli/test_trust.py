import hashlib
import json
from contextlib import closing

import pytest

from rendezvous import PeerEntry, TrustConfig
from rendezvous._base.ed25519 import KeyPair
from rendezvous.identity.database import TrustDatabase
from rendezvous.identity.index import TrustIndex
from tests.support.commands import Process, private

BOB, EVE = (KeyPair(bytes([n]) * 32).public for n in range(2))


@pytest.mark.scenarios
def test_a_strict_node_follows_trust_add_and_remove_with_no_restart(tmp_path, command):
    offline, ours = private("127.0.0.1:9"), ("--data-dir", tmp_path)
    with Process("serve", "room", *offline, *ours, "--trust", "strict") as strict:
        with Process("join", "room", *offline, "--name", "bob", "--peer", strict.contact) as bob:
            key = bob.expect("listening")["id"]
            bob.type("let me in\n")
            assert "trust add" in bob.expect("status", state="not_trusted")["detail"]
            assert strict.neighbors() == set()
            assert command("trust", "add", "bob", key.upper(), *ours)[0] == 0
            assert strict.expect("message")["text"] == "let me in"
            assert command("trust", "remove", "bob", *ours)[0] == 0
            assert "not listed" in strict.expect("neighbor_down")["reason"]
            bob.expect("status", count=2, state="not_trusted")


def test_id_is_stable_and_each_rotation_changes_its_own_part(tmp_path, command):
    def shown(*arguments):
        return json.loads(command(*arguments, "--data-dir", tmp_path, "--json")[1])

    first = shown("id")
    key = (tmp_path / "keys/node.pub").read_bytes()
    assert (first["id"], first["fingerprint"]) == (
        key.hex(),
        f"SHA256:{hashlib.sha256(key).hexdigest()}",
    )
    second, third = shown("rotate", "cert"), shown("rotate", "identity")
    assert [first[k] == second[k] for k in ("id", "spki")] == [True, False]
    assert [second[k] == third[k] for k in ("id", "spki")] == [False, True]
    assert shown("id") == third
    assert third["id"] in command("rotate", "identity", "--revoke", "--data-dir", tmp_path)[2]


def test_a_token_is_printed_once_stored_as_a_hash_and_revoked(tmp_path, command, monkeypatch):
    def holder():
        database = TrustDatabase(tmp_path)
        database.close()
        return TrustIndex(TrustConfig(), database, None).entry_for_token(token)

    monkeypatch.setenv("RENDEZVOUS_DATA_DIR", str(tmp_path))
    token = command("token", "create", "ci", "--scope", "read", "--resource", "room")[1].strip()
    assert (holder().name, holder().scopes, holder().resources) == ("ci", ("read",), ("room",))
    assert command("token", "list")[1] == "ci (store) scopes=read resources=room\n"
    assert token.encode() not in (tmp_path / "trust.db").read_bytes()
    assert command("token", "create", "ci", "--scope", "write")[0] == 1
    assert (command("token", "revoke", "ci")[0], holder(), command("token", "list")[1]) == (
        0,
        None,
        "",
    )


def test_block_list_and_unblock(tmp_path, command, monkeypatch):
    monkeypatch.setenv("RENDEZVOUS_DATA_DIR", str(tmp_path))
    key = command("id")[1].split()[1]
    assert command("trust", "block", tmp_path / "keys/node.pub")[0] == 0
    assert command("trust", "list")[1] == f"blocked ed25519:{key}\n"
    assert "unblock" in command("trust", "add", "me", key)[2]
    assert [command("trust", *words)[0] for words in (["unblock", key], ["add", "me", key])] == [
        0,
        0,
    ]
    assert json.loads(command("trust", "list", "--json")[1])["fingerprints"] == [f"ed25519:{key}"]


@pytest.mark.parametrize(
    ("arguments", "status", "complaint"),
    [
        (["trust", "add", "bob", "abc"], 2, "is not a key"),
        (["trust", "add", "../bob", "SHA256:" + "a" * 64], 2, "name must be"),
        (["trust", "remove", "nobody"], 1, "no entry"),
        (["trust", "remove"], 2, "either a name or --learned"),
        (["trust", "remove", "bob", "--learned"], 2, "either a name or --learned"),
        (["token", "create", "ci"], 2, "--scope"),
        (["rotate", "identity"], 1, "no identity"),
    ],
)
def test_a_mistake_gets_one_line(tmp_path, command, arguments, status, complaint):
    code, out, error = command(*arguments, "--data-dir", tmp_path)
    assert (code, out, error.count("\n"), complaint in error) == (status, "", 1, True)


def test_slips_in_a_folder_a_scope_or_a_flag_are_named(tmp_path, command):
    status, _, complaint = command("token", "list", "--data-dir", tmp_path / "typo")
    assert (status, "no data directory" in complaint, [*tmp_path.iterdir()]) == (1, True, [])
    assert (
        "not wirte"
        in command("token", "create", "me", "--scope", "wirte", "--data-dir", tmp_path)[2]
    )
    assert "`rendezvous token list --help`" in command("token", "list", "--all")[2]


def test_block_says_whom_it_blocked_and_warns_of_a_stranger_or_a_new_directory(tmp_path, command):
    ours = ("--data-dir", tmp_path / "ours")
    assert "is new" in command("trust", "add", "bob", BOB.hex(), *ours)[2]
    command("id", *ours)
    with closing(TrustDatabase(tmp_path / "ours")) as database:
        database.change(lambda state: state.with_succession(BOB, EVE))
    (file := tmp_path / "bob.pub").write_bytes(BOB)
    status, out, error = command("trust", "block", file, *ours)
    assert (status, error) == (0, "")
    assert set(out.splitlines()) == {f"blocked ed25519:{key.hex()} (bob)" for key in (BOB, EVE)}
    assert (
        "warning: that matches no entry"
        in command("trust", "block", "SHA256:" + "a" * 64, *ours)[2]
    )
    for _ in range(2):
        assert "typo is new" in command("trust", "block", file, "--data-dir", tmp_path / "typo")[2]
    assert command("trust", "unblock", file, "--data-dir", tmp_path / "slip")[0] == 1
    assert not (tmp_path / "slip").exists()


def test_list_tells_learned_pins_from_added_ones_and_remove_drops_them(tmp_path, command):
    ours = ("--data-dir", tmp_path)
    command("trust", "add", "bob", BOB.hex(), *ours)
    with closing(TrustDatabase(tmp_path)) as database:
        database.change(lambda s: s.with_pin(PeerEntry(name="eve", fingerprints=[EVE.hex()])))
    bob, eve = (
        f"bob ed25519:{BOB.hex()} added (store)\n",
        f"eve ed25519:{EVE.hex()} learned (store)\n",
    )
    assert command("trust", "list", *ours)[1] == bob + eve
    lines = command("trust", "list", *ours, "--json")[1].splitlines()
    assert [json.loads(line)["learned"] for line in lines] == [[], [f"ed25519:{EVE.hex()}"]]
    assert command("trust", "remove", "--learned", *ours)[1] == "removed the learned pin of eve\n"
    assert command("trust", "list", *ours)[1] == bob
