import itertools
import os
import shutil
import sqlite3
import sys
from contextlib import closing
from random import SystemRandom

import pytest
import trio

import rendezvous
from rendezvous import PeerEntry, PublisherConfig
from rendezvous._base.ed25519 import KeyPair
from rendezvous.identity import open_identity
from rendezvous.identity.database import TrustDatabase
from rendezvous.identity.keystore import open_keys
from rendezvous.identity.succession import Succession
from rendezvous.testing import open_local_dht
from tests.identity.test_trust import admitted, config, entry, key_in, stored
from tests.support.lab import OTHER_SECRET, SECRET, components, start_member, until

RANDOM = SystemRandom()


def rotate_identity(data_dir, revoke=False):
    with open_keys(data_dir, RANDOM) as keys:
        return keys.rotate_identity(revoke=revoke)


def rotate_certificate(data_dir):
    with open_keys(data_dir, RANDOM) as keys:
        return keys.rotate_certificate()


@pytest.mark.parametrize("source", ["store", "config"])
async def test_peers_move_the_pin_by_themselves_and_refuse_the_old_key(nursery, tmp_path, source):
    ours, bobs = tmp_path / "we", tmp_path / "bob"
    pin = entry("bob", old := key_in(bobs))
    shutil.copytree(bobs, tmp_path / "thief")
    with closing(TrustDatabase(ours)) as database:
        database.change(lambda state: state.with_pin(pin) if source == "store" else state)
    strict = config(ours, mode="strict", peers=[pin] * (source == "config"))
    for _ in range(2):
        _, new, backup = rotate_identity(bobs)
    assert (
        backup.stat().st_mode & 0o777,
        KeyPair((bobs / "keys/node.key.old1").read_bytes()).public,
    ) == (0o600, old)
    for _ in ("learns it", "remembers it"):
        we = await start_member(nursery, strict)
        assert await admitted(bob := await start_member(nursery, config(bobs, "bob")), we)
        assert not await admitted(
            thief := await start_member(nursery, config(tmp_path / "thief")), we
        )
        for member in (we, bob, thief):
            await member.stop()
    assert stored(ours).entries == (entry("bob", new.keys.public),) * (source == "store")


@pytest.mark.parametrize("case", ["revoked", "blocked first", "forged"])
async def test_without_a_good_succession_the_new_key_is_a_changed_key(nursery, tmp_path, case):
    old = key_in(tmp_path)
    _, new, _ = rotate_identity(tmp_path, revoke=case == "revoked")
    if case == "forged":
        forged = Succession(old, new.keys.public, new.keys.sign(b"anything") * 2)
        (tmp_path / "keys/succession").write_bytes(b"".join(forged))
    blocked = [old.hex()] * (case == "blocked first")
    we = await start_member(nursery, config(peers=[entry("bob", old)], blocked=blocked))
    assert not await admitted(await start_member(nursery, config(tmp_path, "bob")), we)


async def test_a_strict_member_that_never_meets_the_rotated_peer_still_hears_it(nursery, tmp_path):
    relay = await start_member(nursery, config())
    pins = [entry("relay", relay.id), entry("bob", key_in(tmp_path))]
    we = await start_member(
        nursery, config(mode="strict", peers=pins, admit=lambda a: a.id == relay.id)
    )
    assert await admitted(we, relay)
    rotate_identity(tmp_path)
    assert await admitted(bob := await start_member(nursery, config(tmp_path, "bob")), relay)
    await bob.topic.broadcast(b"under my new key")
    await until(lambda: we.payloads == [b"under my new key"])


@pytest.mark.scenarios
async def test_five_nodes_rotate_an_identity_a_certificate_and_the_secret_under_traffic(
    nursery, tmp_path
):
    folders = [tmp_path / f"n{number}" for number in range(5)]
    pins = [entry(folder.name, key_in(folder)) for folder in folders]
    sent = []

    async def talk():
        for number in itertools.count():
            await members[2 + number % 3].topic.broadcast(payload := b"%d" % number)
            sent.append((2 + number % 3, payload))
            await trio.sleep(0.02)

    async def is_whole_and_talking():
        await until(lambda: components(members) == [5])
        goal = len(sent) + 10
        await until(
            lambda: (
                len(sent) > goal
                and all(sent[goal][1] in m.payloads or m is members[sent[goal][0]] for m in members)
            )
        )

    async with open_local_dht(4) as dht:
        trust = rendezvous.TrustConfig(mode="strict", peers=pins)
        configs = [dht.config(data_dir=folder, name=folder.name, trust=trust) for folder in folders]
        members = [await start_member(nursery, each) for each in configs]
        await until(lambda: components(members) == [5])
        async with trio.open_nursery() as traffic:
            traffic.start_soon(talk)
            for number, rotate in enumerate((rotate_identity, rotate_certificate)):
                old = members[number]
                rotate(folders[number])
                await old.stop()
                members[number] = new = await start_member(nursery, configs[number])
                assert (
                    new.id == old.id,
                    new.parts.identity.certificate.spki == old.parts.identity.certificate.spki,
                ) == (
                    bool(number),
                    not number,
                )
                await is_whole_and_talking()
            downs = [len(member.seen(rendezvous.NeighborDown)) for member in members]
            for previous in (SECRET, None):
                for member in members:
                    member.topic.change_secret(OTHER_SECRET, previous_secret=previous)
                    await is_whole_and_talking()
            assert downs == [len(member.seen(rendezvous.NeighborDown)) for member in members]
            traffic.cancel_scope.cancel()
        await members[0].topic.broadcast(b"from the new key")
        for number in (2, 3, 4):
            expected = sorted([b"from the new key", *(p for author, p in sent if author != number)])
            await until(lambda n=number, e=expected: len(members[n].payloads) >= len(e))
            assert sorted(members[number].payloads) == expected


async def test_a_node_with_both_secrets_is_found_under_either_until_it_drops_one(lab):
    bridge = await lab.add(secret=OTHER_SECRET, publisher=PublisherConfig(max_jitter=0))
    bridge.topic.change_secret(OTHER_SECRET, previous_secret=SECRET)
    await trio.sleep(70)
    old, new = await lab.add(secret=SECRET), await lab.add(secret=OTHER_SECRET)
    await until(lambda: bridge.topic.neighbors == {old.id, new.id})
    await old.topic.broadcast(b"across")
    await until(lambda: new.payloads == [b"across"])
    bridge.topic.change_secret(OTHER_SECRET)
    await trio.sleep(120)
    assert (bridge.topic.neighbors, old.topic.neighbors) == ({new.id}, set())


def kill_at_each_step(prepare, act, check):
    """Run `act` in a child that dies just before its first write to disk, then its second..."""
    for step in range(200):
        folder = prepare(step)
        if (child := os.fork()) == 0:
            steps = itertools.count()

            def maybe_die(*_, step=step, steps=steps):
                if next(steps) == step:
                    os._exit(9)

            def audit(event, arguments, maybe_die=maybe_die):
                if event in ("os.rename", "os.mkdir", "os.rmdir", "os.chmod", "tempfile.mkstemp"):
                    maybe_die()

            def connect(*arguments, connect=sqlite3.connect, maybe_die=maybe_die, **options):
                database = connect(*arguments, **options)
                database.set_trace_callback(maybe_die)
                return database

            try:
                sys.addaudithook(audit)
                sqlite3.connect = connect
                act(folder)
                os._exit(0)
            finally:
                os._exit(1)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert status in (0, 9)
        yield check(folder)
        if status == 0:
            return
    pytest.fail("it never finished")


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
@pytest.mark.parametrize(
    "what", ["creation", "identity", "revocation", "certificate", "pin", "succession"]
)
def test_a_kill_at_each_step_leaves_the_old_state_or_the_new_one_whole(tmp_path, what):
    with open_identity(original := tmp_path / "original", RANDOM) as before:
        pin, new_key = entry("bob", before.keys.public), KeyPair(bytes(32)).public
    with closing(TrustDatabase(original)) as database:
        database.change(lambda state: state.with_pin(pin))
        old_state = database.state()
    edits = {
        "pin": lambda state: state.with_pin(PeerEntry(name="eve")),
        "succession": lambda state: state.with_succession(before.keys.public, new_key),
    }

    def prepare(step):
        folder = tmp_path / str(step)
        return folder if what == "creation" else shutil.copytree(original, folder)

    def act(folder):
        if what in edits:
            TrustDatabase(folder).change(edits[what])
        elif what == "creation":
            key_in(folder)
        elif what == "certificate":
            rotate_certificate(folder)
        else:
            rotate_identity(folder, revoke=what == "revocation")

    def is_new(folder):
        if what in edits:
            assert stored(folder) in (old_state, edits[what](old_state))
            return stored(folder) != old_state
        was_made = (folder / "keys/node.key").exists() or (folder / "keys/.next").exists()
        with open_identity(folder, RANDOM) as after:
            secrets = [p for p in (folder / "keys").rglob("*") if ".key" in p.name]
            assert {path.stat().st_mode & 0o777 for path in secrets} == {0o600}
        changed = (
            after.keys.public != before.keys.public,
            after.certificate.spki != before.certificate.spki,
        )
        if what == "creation":
            assert key_in(folder) == after.keys.public
            return was_made
        whole = {
            "identity": (True, False),
            "revocation": (True, True),
            "certificate": (False, True),
        }[what]
        assert changed in ((False, False), whole)
        assert len(after.successions) == (what == "identity" and changed[0])
        assert (folder / "keys/node.key.old1").exists() == changed[0]
        return any(changed)

    outcomes = list(kill_at_each_step(prepare, act, is_new))
    assert outcomes == sorted(outcomes) and (outcomes[0], outcomes[-1]) == (False, True)
    assert len(outcomes) > 5


async def test_more_successions_than_are_kept_do_not_circle_for_ever(lab):
    members = await lab.add_swarm(3)
    await trio.sleep(10)
    keys = [KeyPair(bytes([number]) * 32) for number in range(70)]
    sessions, link = (
        members[0].swarm.links.carrier,
        members[1].swarm.links.outlets()[0],
    )
    for old, new in itertools.pairwise(keys):
        sessions._pass_on((Succession.sign(old, new),), b"")
    await trio.sleep(10)
    received = link._wire.received_bytes
    await trio.sleep(5)
    assert link._wire.received_bytes - received < 1000
    assert len(members[1].parts.policy.successions) == 64
