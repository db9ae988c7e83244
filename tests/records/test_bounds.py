"""What a record store keeps of a slot that anyone can write to."""

import itertools
from contextlib import AsyncExitStack

import trio

from rendezvous.dht import MutableItem
from rendezvous.records.keys import TopicKeys
from tests.dht.test_node import Scripted
from tests.records.test_store import MINUTE, fetch, open_store
from tests.support.lab import SECRET


async def test_a_slot_that_holds_new_junk_at_every_read_keeps_16_values(lab):
    keys, salt = TopicKeys("room", SECRET).slot(MINUTE, 0)
    junk = (MutableItem.sign(keys, salt, 1, b"%d" % number) for number in itertools.count())
    target = next(junk).target

    def reply(query):
        return next(junk).fields() if query[b"a"].get(b"target") == target else {}

    config = lab.config(dht_routers=[str(Scripted(lab, reply, b"1" * 20).contact.address)])
    async with AsyncExitStack() as stack:
        store, counts = await open_store(stack, config, lab.world.add_host().environment), []
        for _ in range(20):
            counts.append((await fetch(store)).unreadable)
            await trio.sleep(21)  # A slot that is taken is read again after 20 s.
    assert counts == [*range(1, 17), 16, 16, 16, 16]
