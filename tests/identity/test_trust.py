"""Who is admitted, on real sockets."""

import dataclasses
from contextlib import closing
from random import SystemRandom

import pytest
import trio

import rendezvous
from rendezvous import JoinFailed, NeighborUp, PeerEntry, TrustConfig, TrustState
from rendezvous.identity.database import TrustDatabase
from rendezvous.identity.entries import hash_fingerprint
from rendezvous.identity.key_files import KeyFiles
from rendezvous.identity.keystore import open_keys
from tests.support.lab import LOOPBACK, start_member, until


def config(data_dir=None, name=None, **trust):
    return dataclasses.replace(LOOPBACK, data_dir=data_dir, name=name, trust=TrustConfig(**trust))


def key_in(data_dir):
    with open_keys(data_dir, SystemRandom()) as keys:
        return keys.load().keys.public


def entry(name, key):
    return PeerEntry(name=name, fingerprints=[key.hex()])


def stored(data_dir):
    with closing(TrustDatabase(data_dir)) as database:
        return database.state()


async def admitted(dialler, acceptor):
    """Whether a join succeeds. If not, neither side may have taken the other for a neighbour."""
    before = len(dialler.seen(JoinFailed))
    await dialler.topic.join_peers([acceptor.contact])
    await until(lambda: acceptor.id in dialler.topic.neighbors or dialler.seen(JoinFailed)[before:])
    if acceptor.id in dialler.topic.neighbors:
        return True
    assert dialler.seen(JoinFailed)[-1].untrusted
    assert (
        NeighborUp(dialler.id) not in acceptor.events
        and NeighborUp(acceptor.id) not in dialler.events
    )
    return False


@pytest.mark.parametrize("we_dial", [False, True], ids=["accepting", "dialling"])
@pytest.mark.parametrize(
    ("mode", "pin", "outcome"),
    [
        ("tofu", "none", "pinned"),
        ("tofu", "matches", "accepted"),
        ("tofu", "differs", "has changed"),
        ("strict", "none", "not listed"),
        ("strict", "matches", "accepted"),
        ("strict", "differs", "has changed"),
    ],
)
async def test_every_cell_of_the_trust_table(
    nursery, tmp_path, caplog, we_dial, mode, pin, outcome
):
    peer = await start_member(nursery, config(name="bob@host"))
    pins = {"none": [], "matches": [peer.id], "differs": [key_in(tmp_path / "other")]}[pin]
    with closing(TrustDatabase(tmp_path)) as database:
        database.change(lambda _: TrustState(tuple(entry("bob@host", key) for key in pins)))
    we = await start_member(nursery, config(tmp_path, mode=mode))
    got_in = await (admitted(we, peer) if we_dial else admitted(peer, we))
    await we.stop()
    assert got_in == (outcome in ("pinned", "accepted"))
    if not got_in:
        assert outcome in caplog.text
        assert f"rendezvous trust add bob@host {peer.id}" in caplog.text
    kept = [peer.id] if outcome == "pinned" else pins
    assert stored(tmp_path).entries == tuple(entry("bob@host", key) for key in kept)


async def test_nameless_nodes_never_collide_or_fill_the_store_and_outsiders_pin_nothing(
    nursery, tmp_path
):
    we = await start_member(nursery, config(tmp_path))
    for _ in range(3):
        assert await admitted(await start_member(nursery, config()), we)
    outsider = await start_member(
        nursery, config(name="squatter"), secret="not the secret at all, no"
    )
    await outsider.topic.join_peers([we.contact])
    await until(lambda: outsider.seen(JoinFailed))
    await we.stop()
    assert stored(tmp_path) == TrustState()


async def test_entries_come_from_the_configuration_and_from_key_files_while_it_runs(
    nursery, tmp_path
):
    by_config, by_hash, by_file = [await start_member(nursery, config()) for _ in range(3)]
    hashed = PeerEntry(name="h", fingerprints=[hash_fingerprint(by_hash.id).upper()])
    (folder := tmp_path / "keys/trusted").mkdir(parents=True)
    we = await start_member(
        nursery, config(tmp_path, mode="strict", peers=[entry("c", by_config.id), hashed])
    )
    assert not await admitted(by_file, we)
    assert await admitted(by_config, we) and await admitted(by_hash, we)
    (folder / "f.pub").write_bytes(by_file.id)
    await until(lambda: we.parts.policy.delivers(by_file.id))
    assert await admitted(by_file, we)
    (folder / "f.pub").unlink()
    await until(lambda: we.topic.neighbors == {by_config.id, by_hash.id})


@pytest.mark.parametrize("rule", ["blocked", "strict"])
async def test_an_untrusted_authors_messages_are_not_delivered_whoever_relays_them(nursery, rule):
    author, relay = [await start_member(nursery, config()) for _ in range(2)]
    trust = (
        {"blocked": [author.id.hex()]}
        if rule == "blocked"
        else {"mode": rule, "peers": [entry("r", relay.id)]}
    )
    we = await start_member(nursery, config(**trust))
    assert not await admitted(author, we)
    assert await admitted(author, relay) and await admitted(we, relay)
    await author.topic.broadcast(b"unwanted")
    await until(lambda: relay.payloads)
    await relay.topic.broadcast(b"wanted")
    await until(lambda: we.payloads and we.topic.statistics().messages_untrusted)
    assert (we.payloads, we.topic.statistics().messages_untrusted) == ([b"wanted"], 1)


@pytest.mark.parametrize(
    ("ours", "theirs", "gets_in"),
    [
        (["probe@*"], ["probe@*"], True),
        (["probe@*"], ["server"], True),
        (["probe@*"], [], False),
        ([], ["*"], False),
        (["monitor@*"], ["*"], False),
    ],
)
async def test_a_probe_needs_only_the_secret_if_both_ends_list_it(
    nursery, tmp_path, ours, theirs, gets_in
):
    we = await start_member(nursery, config(tmp_path, "server", mode="strict", secret_only=ours))
    probe = await start_member(nursery, config(name="probe@ci", secret_only=theirs))
    assert await admitted(probe, we) == gets_in
    await we.stop()
    assert stored(tmp_path).entries == ()


async def test_the_callback_has_the_last_word_and_its_failure_is_a_refusal(nursery):
    asked = []

    def admit(applicant):
        asked.append((applicant.name, applicant.topic))
        return {"good": True, "bad": False}[applicant.name]

    we = await start_member(nursery, config(admit=admit))
    peers = [await start_member(nursery, config(name=name)) for name in ("bad", "raises", "good")]
    assert [await admitted(peer, we) for peer in peers] == [False, False, True]
    assert asked == [("bad", b"room"), ("raises", b"room"), ("good", b"room")]


async def test_a_store_of_ones_own(nursery):
    class InMemory:
        def __init__(self):
            self.current, self.changed = TrustState(), trio.Semaphore(0)

        def state(self):
            return self.current

        async def wait_changed(self):
            await self.changed.acquire()

        async def pin(self, entry):
            self.current = self.current.with_pin(entry)

        async def retire(self, old, new):
            self.current = self.current.with_succession(old, new)

    we = await start_member(nursery, config(store=(store := InMemory())))
    assert await admitted(peer := await start_member(nursery, config(name="bob")), we)
    await until(lambda: store.current.entries == (entry("bob", peer.id),))
    store.current = TrustState(blocked=frozenset(store.current.entries[0].fingerprints))
    store.changed.release()
    await until(lambda: not we.topic.neighbors and not peer.topic.neighbors)


@pytest.mark.parametrize(
    "damage", [b"not a database" * 99, "PRAGMA user_version = 3", "UPDATE peers SET scopes = '['"]
)
async def test_a_damaged_or_newer_store_stops_the_start_and_is_left_alone(tmp_path, damage):
    with closing(TrustDatabase(tmp_path)) as database:
        database.change(lambda state: state.with_pin(PeerEntry(name="bob")))
        if isinstance(damage, str):
            database._db.execute(damage)
    if isinstance(damage, bytes):
        (tmp_path / "trust.db").write_bytes(damage)
    before = (tmp_path / "trust.db").read_bytes()
    with pytest.raises(rendezvous.StartupError, match=r"trust\.db"):
        async with rendezvous.open_node(config(tmp_path)):
            pass
    assert (tmp_path / "trust.db").read_bytes() == before


def test_a_passing_read_error_does_not_empty_the_key_files(tmp_path, monkeypatch):
    (folder := tmp_path / "keys/trusted").mkdir(parents=True)
    (folder / "bob.pub").write_bytes(key := key_in(tmp_path))
    files = KeyFiles(tmp_path)

    def out_of_descriptors(path):
        raise OSError(24, "Too many open files")

    monkeypatch.setattr("os.listdir", out_of_descriptors)
    assert (files.refresh(), files.entries) == (False, (entry("bob", key),))
