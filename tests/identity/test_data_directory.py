"""What an operator's change does to a running node, and what the store remembers of its pins."""

import dataclasses
import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from rendezvous import (
    Config,
    ConfigError,
    DataDirectory,
    ListedEntry,
    PeerEntry,
    RendezvousError,
    StartupError,
    TrustConfig,
    TrustState,
)
from rendezvous._base.ed25519 import KeyPair
from rendezvous.identity import database
from rendezvous.identity.database import TrustDatabase
from rendezvous.identity.entries import hash_fingerprint, key_fingerprint
from tests.identity.test_rotation import kill_at_each_step
from tests.identity.test_trust import admitted, config, entry, stored
from tests.support.lab import start_member, until

RELEASED = Path(__file__).parent.parent / "promises/version-1/data"
A, B, C = (KeyPair(bytes([n]) * 32).public for n in range(3))


@pytest.fixture
def ours(tmp_path):
    return DataDirectory(tmp_path / "ours", create=True)


@pytest.fixture
def bobs(tmp_path):
    return DataDirectory(tmp_path / "bobs", create=True)


def change(directory, edit):
    with closing(TrustDatabase(directory.path)) as store:
        store.change(edit)


async def link(dialler, acceptor):
    await dialler.topic.join_peers([acceptor.contact])
    await until(lambda: acceptor.topic.neighbors and dialler.topic.neighbors)


@pytest.mark.parametrize("given", ["old key's file", "old key's hash", "spki"])
async def test_a_block_reaches_the_key_that_the_peer_uses_now(nursery, ours, bobs, given):
    first = bobs.keys()
    (file := ours.path / "keys/trusted/bob.pub").parent.mkdir(parents=True)
    file.write_bytes(first.id)
    for _ in range(2):
        bobs.rotate_identity()
    we = await start_member(nursery, config(ours.path, mode="strict"))
    await link(bob := await start_member(nursery, config(bobs.path)), we)
    await we.parts.policy.index.wait_written()
    key = {"old key's file": file, "old key's hash": first.fingerprint, "spki": first.spki}[given]
    blocked = ours.block(key)
    assert blocked[key_fingerprint(bob.id)] == "bob" and set(blocked.values()) == {"bob"}
    await until(lambda: not we.topic.neighbors)
    assert not we.parts.policy.delivers(bob.id)
    assert ours.unblock(bob.id) == blocked
    assert (ours.blocked(), len(ours.retired())) == ([], 2)
    await until(lambda: we.parts.policy.delivers(bob.id))


@pytest.mark.parametrize("given", ["id", "spki"])
async def test_a_block_reaches_a_peer_that_has_no_entry(lab, bobs, given):
    first = bobs.keys()
    bobs.rotate_identity()
    we = await lab.add(trust=TrustConfig(blocked=[str(getattr(first, given))]), dht_routers=[])
    bob = await lab.add(data_dir=bobs.path, dht_routers=[])
    assert not await admitted(bob, we)
    assert not we.parts.policy.delivers(bob.id)


async def test_a_key_that_the_operator_added_outlives_the_block_on_its_predecessor(lab, bobs):
    stolen = bobs.keys().id
    bobs.rotate_identity()
    trust = TrustConfig(blocked=[stolen.hex()], peers=[entry("bob", bobs.keys().id)])
    we = await lab.add(trust=trust, dht_routers=[])
    assert await admitted(await lab.add(data_dir=bobs.path, dht_routers=[]), we)


def test_a_block_in_the_configuration_follows_stored_successions(ours):
    change(ours, lambda state: state.with_pin(entry("bob", A)).with_succession(A, B))
    directory = DataDirectory(Config(data_dir=ours.path, trust=TrustConfig(blocked=[A.hex()])))
    assert set(directory.blocked()) == {key_fingerprint(A), key_fingerprint(B)}
    with pytest.raises(RendezvousError, match="in the configuration"):
        directory.unblock(B)


def test_an_spki_in_an_entry_blocks_its_keys_and_a_second_unblock_undoes_a_retirement(ours):
    spki = hash_fingerprint(b"a TLS key")
    for key in (A, spki):
        ours.add("bob", key)
    change(ours, lambda state: state.with_succession(A, B))
    assert ours.block(spki) == {spki: "bob", key_fingerprint(B): "bob"}
    ours.unblock(A)
    assert (ours.blocked(), ours.retired()) == ([], {A: B})
    ours.unblock(A)
    assert ours.retired() == {}


async def test_strict_mode_tells_of_learned_pins_until_they_are_removed(nursery, ours, caplog):
    bob, eve = [await start_member(nursery, config(name=name)) for name in ("bob", "eve")]
    we = await start_member(nursery, config(ours.path))
    assert await admitted(we, bob) and await admitted(we, eve)
    await we.stop()
    assert "learned" not in caplog.text
    ours.add("bob", bob.id)
    assert ours.entries() == [
        ListedEntry(entry("bob", bob.id), "store", ()),
        ListedEntry(entry("eve", eve.id), "store", (key_fingerprint(eve.id),)),
    ]
    we = await start_member(nursery, config(ours.path, mode="strict"))
    assert "1 in all" in caplog.text and "trust remove --learned" in caplog.text
    await we.topic.join_peers([bob.contact, eve.contact])
    await until(lambda: we.topic.neighbors == {bob.id, eve.id})
    assert ours.remove_learned() == ["eve"]
    await until(lambda: we.topic.neighbors == {bob.id})


def test_a_pin_stays_learned_through_a_rotation_a_token_and_another_key(ours):
    change(ours, lambda state: state.with_pin(entry("bob", A)).with_succession(A, B))
    ours.create_token("bob", scopes=["read"])
    ours.add("bob", C)
    assert [each.learned for each in ours.entries()] == [(key_fingerprint(B),)]
    assert ours.remove_learned() == ["bob"]
    (left,) = ours.entries()
    assert left.entry.fingerprints == (key_fingerprint(C),) and left.entry.token_hash
    assert stored(ours.path).learned == set()


def test_an_added_key_stays_added_when_a_learned_one_rotates_to_it(ours):
    change(ours, lambda state: state.with_pin(entry("bob", A)))
    ours.add("bob", B)
    change(ours, lambda state: state.with_succession(A, B))
    assert ours.remove_learned() == []


def test_entries_and_states_are_what_a_store_written_for_the_release_expects():
    bob = entry("bob", A)
    assert dataclasses.astuple(bob) == ("bob", (key_fingerprint(A),), (), (), None)
    assert TrustState().with_pin(bob) == TrustState((bob,), frozenset(), {})


@pytest.mark.parametrize("we_dial", [False, True], ids=["accepting", "dialling"])
@pytest.mark.parametrize("pinned", ["spki", "certificate", "another"])
async def test_a_link_must_show_the_tls_key_in_its_peers_entry(nursery, caplog, we_dial, pinned):
    bob = await start_member(nursery, config())
    certificate = bob.parts.identity.certificate
    pins = {
        "spki": f"SHA256:{certificate.spki.hex()}",
        "certificate": hash_fingerprint(certificate.der),
        "another": hash_fingerprint(b"another"),
    }
    if we_dial:  # What we see for ourselves counts, and not what the peer says.
        bob.parts.policy.claims = dataclasses.replace(bob.parts.policy.claims, tls=None)
    listed = PeerEntry(name="bob", fingerprints=[bob.id.hex(), pins[pinned]])
    we = await start_member(nursery, config(peers=[listed]))
    assert await (admitted(we, bob) if we_dial else admitted(bob, we)) == (pinned != "another")
    assert (f"list {pins['spki']} as bob" in caplog.text) == (pinned == "another")


async def test_an_entry_of_several_hashed_keys_pins_no_tls_key(nursery):
    bob = await start_member(nursery, config())
    listed = PeerEntry(name="bob", fingerprints=list(map(hash_fingerprint, (bob.id, A))))
    assert await admitted(await start_member(nursery, config(mode="strict", peers=[listed])), bob)


def test_only_the_latest_tls_keys_are_kept(ours, monkeypatch):
    monkeypatch.setattr(database, "MAX_TLS_KEYS", 2)
    with closing(TrustDatabase(ours.path)) as store:
        for key in (A, B, A, C):
            store.save_tls_keys({key: "pin"})
        assert store.tls_keys().keys() == {A, C}


def test_slips_are_refused_and_make_no_store(ours, bobs):
    with pytest.raises(StartupError, match="no data directory"):
        DataDirectory(ours.path)
    bobs.keys()
    _, backup = bobs.rotate_identity()
    for slip, complaint in [
        (lambda: ours.block(backup), "secret key"),
        (lambda: ours.block(7), "not int"),
        (lambda: ours.add("bob", A[:31]), "not a key"),
        (lambda: ours.create_token("bob", scopes="read"), "list of text"),
        (lambda: DataDirectory(Config()), "data_dir"),
    ]:
        with pytest.raises(ConfigError, match=complaint):
            slip()
    with pytest.raises(RendezvousError, match="not blocked"):
        ours.unblock(A)
    assert (ours.entries(), ours.remove_learned(), ours.path.exists()) == ([], [], False)


def raw(folder):
    """The version and the rows, as SQLite itself finds them."""
    with closing(sqlite3.connect(folder / "trust.db")) as db:
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        tables = [
            name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type='table'")
        ]
        rows = {name: db.execute(f"SELECT * FROM {name}").fetchall() for name in tables}
        return db.execute("PRAGMA user_version").fetchone()[0], rows


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
def test_a_kill_at_each_step_of_the_migration_loses_nothing(tmp_path):
    def copy(step):
        return shutil.copytree(RELEASED, tmp_path / str(step))

    _, rows = old = raw(copy("old"))
    new = 2, rows | {"learned": [], "tls_keys": []}

    def migrate(folder):
        connect = sqlite3.connect

        def spilling(*arguments, **options):
            # With no room in the cache, pages reach the file before the commit.
            (db := connect(*arguments, **options)).execute("PRAGMA cache_size = 0")
            return db

        sqlite3.connect = spilling
        TrustDatabase(folder)

    def version_left(folder):
        had_journal = (folder / "trust.db-journal").exists()
        assert (found := raw(folder)) in (old, new)
        assert [each.learned for each in DataDirectory(folder).entries()] == [(), ()]
        assert raw(folder) == new
        return found[0], had_journal

    outcomes = list(kill_at_each_step(copy, migrate, version_left))
    assert (outcomes[0], outcomes[-1]) == ((1, False), (2, False))
    assert outcomes.count((1, True)) >= 3, "the kills must land inside the migration"
