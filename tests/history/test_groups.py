"""A log keeps only the changes that decide a group, whoever carried them."""

import itertools
import os
from contextlib import closing
from dataclasses import replace

import pytest
import trio

from rendezvous import HistoryConfig, Message, TrustConfig
from rendezvous._base.ed25519 import KeyPair
from rendezvous.chat.chats import Chats
from rendezvous.history import groups as groups_module
from rendezvous.history.groups import GroupChanges
from rendezvous.messages.batch import Batch, sign_batch
from rendezvous.messages.group_change import Kind, Operation, group_chat_id
from rendezvous.messages.kinds import Scope
from rendezvous.messages.stamps import message_id, stamp_at
from rendezvous.records.keys import TopicKeys
from tests.chat.test_wallets import ADMIN, BOB, CHAT, CREATE, EVE, change
from tests.history.test_catch_up import add
from tests.history.test_guards import listing
from tests.support.lab import SECRET, until
from tests.support.logs import KEYS, NOW, batch_of, open_log

OTHER = KeyPair(b"o" * 32)
_STAMPS = itertools.count(stamp_at(NOW))


def carried(operation, keys=KEYS):
    payload = operation if isinstance(operation, bytes) else operation.encode()
    return batch_of([(next(_STAMPS), payload)], Scope.GROUP_CHANGE, keys)


def new_group(number, admin=EVE):
    nonce = number.to_bytes(16)
    chat = group_chat_id(admin.address_bytes, nonce)
    return Operation(chat, admin.address_bytes, Kind.CREATE, nonce=nonce).signed_by(admin)


def kept(log):
    return {payload for _, payload in log.lasting()}


def test_in_any_order_only_the_create_and_the_latest_change_stay():
    changes = [CREATE, change(Kind.ADD, 1), change(Kind.ADD, 2), change(Kind.REMOVE, 2)]
    for order in itertools.permutations(changes):
        groups = GroupChanges(log := open_log())
        for operation in (*order, *order):
            groups.add(carried(operation), trusted=False)
        assert (kept(log), log.count) == ({CREATE.encode(), changes[-1].encode()}, 2)


def test_junk_and_forgeries_are_not_stored():
    groups = GroupChanges(log := open_log())
    groups.add(carried(CREATE), trusted=True)
    false_create = Operation(os.urandom(32), EVE.address_bytes, Kind.CREATE).signed_by(EVE)
    for number, junk in enumerate(
        [b"short", b"\xff" * 256, change(Kind.ADD, 1, by=EVE), false_create]
    ):
        assert (
            groups.add(batch := carried(junk, KeyPair(bytes([number + 1]) * 32)), trusted=True) == 0
        )
        assert groups.is_declined(batch.messages[0].id)
    assert kept(log) == {CREATE.encode()}


@pytest.mark.parametrize("trusted", [True, False])
def test_one_carrier_takes_half_the_room_at_most_and_so_do_all_the_untrusted(trusted):
    groups = GroupChanges(log := open_log(max_bytes=40 * 2624))  # Half of it holds 20.
    for number in range(40):
        keys = OTHER if trusted else KeyPair(bytes([number + 1]) * 32)
        groups.add(carried(new_group(number), keys), trusted=trusted)
    assert log.count == 10
    assert groups.add(carried(CREATE), trusted=True) == 1


def test_a_removal_fits_a_log_that_has_no_room():
    groups = GroupChanges(log := open_log(max_bytes=1 << 16))
    for operation in (CREATE, change(Kind.ADD, 1)):
        groups.add(carried(operation), trusted=True)
    for number in range(60):
        groups.add(carried(new_group(number), KeyPair(bytes([number + 1]) * 32)), trusted=True)
    assert groups.add(carried(new_group(99)), trusted=True) == 0
    assert groups.add(carried(removal := change(Kind.REMOVE, 2)), trusted=True) == 1
    assert removal.encode() in kept(log)


def test_replacing_small_changes_by_large_ones_cannot_crowd_out_the_messages():
    groups = GroupChanges(log := open_log(max_bytes=1 << 17))
    groups.add(carried(CREATE), trusted=True)
    adds = [Operation(CHAT, n.to_bytes(20), Kind.ADD, 1).signed_by(ADMIN) for n in range(64)]
    for number, operation in enumerate(adds):
        groups.add(carried(operation, KeyPair(bytes([number + 1]) * 32)), trusted=True)
    # Each is padded, and is stored with the ids of all 64.
    removals = [replace(each, kind=Kind.REMOVE).signed_by(ADMIN).encode() for each in adds]
    padded = [(next(_STAMPS), each.ljust(256)) for each in removals]
    assert groups.add(batch_of(padded, Scope.GROUP_CHANGE), trusted=True) > 10
    assert log.size_bytes <= log.config.max_bytes * 0.52


def test_a_forger_costs_one_check_for_each_way_by_which_it_comes(monkeypatch):
    groups, checks = GroupChanges(open_log()), []
    groups.add(carried(CREATE), trusted=True)
    monkeypatch.setattr(groups_module, "is_by", lambda admin, operation: checks.append(operation))
    for supplier in (b"", b"s" * 32):
        for time_ms in range(1, 9):
            forged = carried(change(Kind.ADD, time_ms, by=EVE), OTHER)
            groups.add(forged, trusted=True, supplier=supplier)
    id = forged.messages[0].id
    assert len(checks) == 2
    assert groups.is_declined(id, b"s" * 32) and not groups.is_declined(id, b"t" * 32)


def test_a_change_that_the_release_stored_without_its_group_is_fetched_again(tmp_path):
    with closing(open_log(tmp_path / "log", [removal := carried(change(Kind.REMOVE, 2))])) as log:
        log._db.execute("UPDATE marks SET is_sifted = 0")
    with closing(open_log(tmp_path / "log")) as log:
        assert not GroupChanges(log).is_outdated(removal.messages[0].id)


def test_a_log_that_the_release_filled_with_junk_recovers(tmp_path):
    good = [change(Kind.ADD, 3), CREATE]
    junk = [change(Kind.REMOVE, 9, by=EVE), change(Kind.ADD, 1), *map(os.urandom, [256] * 99)]
    with closing(open_log(tmp_path / "log", map(carried, junk + good))) as log:
        log._db.execute("UPDATE marks SET is_sifted = 0")  # As its migration leaves it.
    for _ in range(2):
        with closing(open_log(tmp_path / "log")) as log:
            GroupChanges(log)
            assert (kept(log), log.size_bytes < 1200) == ({each.encode() for each in good}, True)


async def test_junk_neither_spreads_by_catch_up_nor_bars_a_removal(lab):
    small = HistoryConfig(retention=86400, max_bytes=1 << 16)
    hub = await add(lab, history=small)
    for operation in (CREATE, change(Kind.ADD, 1)):
        await Chats(hub.topic).apply(operation)
    vandal = await add(lab, hub)
    for _ in range(200):
        await vandal.swarm.sender.put(os.urandom(256), Scope.GROUP_CHANGE)
    await vandal.topic.flush()
    for operation in (change(Kind.REMOVE, 2), new_group(1)):
        await Chats(hub.topic).apply(operation)
    late = await add(lab, hub, history=small)
    await trio.sleep(10)
    assert [m.topic.statistics().history.messages for m in (hub, late)] == [3, 3]
    assert (await Chats(late.topic).group(CHAT)).members == {ADMIN.address_bytes}


@pytest.mark.parametrize("why", ["unlisted", "blocked"])
async def test_a_removal_counts_whichever_node_carried_it(lab, why):
    relay = await add(lab)
    for operation in (CREATE, change(Kind.ADD, 1)):
        await Chats(relay.topic).apply(operation)
    carrier = await add(lab, relay)
    trust = listing(relay) if why == "unlisted" else TrustConfig(blocked=[carrier.id.hex()])
    wary = await add(lab, relay, trust=trust)
    await until(lambda: all(m.topic.statistics().history.messages == 2 for m in (carrier, wary)))
    assert BOB.address_bytes in (await Chats(wary.topic).group(CHAT)).members
    for operation in (change(Kind.REMOVE, 2), change(Kind.ADD, 2, EVE)):
        await Chats(carrier.topic).apply(operation)
    await trio.sleep(5)
    assert (await Chats(wary.topic).group(CHAT)).members == {ADMIN.address_bytes, EVE.address_bytes}


def hand(member, operation, keys):
    """As if that node's change had come live, and to this member alone."""
    clock, topic_hash = member.host.environment.wall_clock, TopicKeys("room", SECRET).topic_hash
    stamp, payload = stamp_at(clock()), operation.encode()
    message = Message(
        payload, keys.public, message_id(topic_hash, keys.public, stamp, payload), stamp
    )
    unsigned = Batch(keys.public, Scope.GROUP_CHANGE, int(clock() * 1000), [message])
    member.swarm.archive.keep(sign_batch(keys, topic_hash, unsigned))


async def test_a_forger_that_was_first_to_carry_a_removal_cannot_hide_it(lab):
    keeper, victim = await add(lab), await add(lab)
    for member in (keeper, victim):
        for operation in (CREATE, change(Kind.ADD, 1)):
            hand(member, operation, KEYS)
    hand(victim, change(Kind.ADD, 9, by=EVE), OTHER)
    for member in (keeper, victim):
        hand(member, change(Kind.REMOVE, 2), OTHER)
    hand(keeper, change(Kind.REMOVE, 2), KEYS)  # The honest copy comes second, and is not kept.
    await victim.topic.join_peers([keeper.contact])
    await trio.sleep(5)
    assert (await Chats(victim.topic).group(CHAT)).members == {ADMIN.address_bytes}


async def test_a_removal_that_was_pushed_out_while_it_waited_is_fetched_again(lab, monkeypatch):
    monkeypatch.setattr(groups_module, "_MAX_WAITING", 4)
    keeper = await add(lab)
    victim = await add(lab, history=HistoryConfig(retention=86400, max_bytes=1 << 16))
    for member in (keeper, victim):
        hand(member, CREATE, KEYS)
    hand(keeper, change(Kind.REMOVE, 2), OTHER)
    for number in range(30):  # The carrier uses up its share, so the removal has to wait.
        hand(victim, new_group(number), OTHER)
    await victim.topic.join_peers([keeper.contact])
    await trio.sleep(200)
    for number in range(30, 40):
        hand(victim, new_group(number), OTHER)
    hand(victim, change(Kind.ADD, 1), KEYS)
    await trio.sleep(100)
    assert (await Chats(victim.topic).group(CHAT)).members == {ADMIN.address_bytes}
