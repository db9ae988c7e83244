"""A log keeps only the changes that decide a group, whoever carried them."""

import itertools
import os
from contextlib import closing

import pytest
import trio

from rendezvous import HistoryConfig, TrustConfig
from rendezvous._base.ed25519 import KeyPair
from rendezvous.chat.chats import Chats
from rendezvous.history.groups import GroupChanges
from rendezvous.messages.group_change import Kind, Operation, group_chat_id
from rendezvous.messages.kinds import Scope
from rendezvous.messages.stamps import stamp_at
from tests.chat.test_wallets import ADMIN, BOB, CHAT, CREATE, EVE, change
from tests.history.test_catch_up import add
from tests.history.test_guards import listing
from tests.support.lab import until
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
        assert batch.messages[0].id in groups
    assert kept(log) == {CREATE.encode()}


@pytest.mark.parametrize("trusted", [True, False])
def test_one_carrier_takes_half_the_room_at_most_and_so_do_all_the_untrusted(trusted):
    groups = GroupChanges(log := open_log(max_bytes=1 << 16))
    for number in range(40):
        keys = OTHER if trusted else KeyPair(bytes([number + 1]) * 32)
        groups.add(carried(new_group(number), keys), trusted=trusted)
    assert 1 << 13 <= log.size_bytes < (1 << 13) + 600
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
    await Chats(carrier.topic).apply(change(Kind.REMOVE, 2))
    await trio.sleep(5)
    assert (await Chats(wary.topic).group(CHAT)).members == {ADMIN.address_bytes}
