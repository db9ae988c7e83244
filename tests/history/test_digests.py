"""Equal sets have equal digests, however they came about, and different sets never do."""

from random import Random

import pytest
from blake3 import blake3

from rendezvous._base.ed25519 import KeyPair
from rendezvous.errors import ProtocolError
from rendezvous.history import released_sync
from rendezvous.messages.batch import Batch
from rendezvous.messages.kinds import Scope
from rendezvous.messages.stamps import stamp_at
from tests.support.logs import NOW, batch, batch_of, open_log, pull, root


@pytest.mark.parametrize("seed", range(4))
async def test_logs_that_change_at_random_agree_with_fresh_ones_and_sync(seed):
    random, authors = Random(seed), [KeyPair(bytes([n]) * 32) for n in range(3)]
    log, other, held = open_log(), open_log(), {}
    for step in range(300):
        # Some share one stamp, so that ranges must split within the ids.
        base = stamp_at(NOW - random.choice([5, random.uniform(0, 9000)]))
        stamped = [
            (base + n * (step % 2), random.randbytes(4)) for n in range(random.randint(1, 9))
        ]
        new = batch_of(stamped, keys=random.choice(authors))
        log.add(new, trusted=True)
        held |= {message.id: new._replace(messages=[message]) for message in new.messages}
        if step % 7 == 0:
            log.remove([held.pop(id).messages[0].id for id in random.sample(list(held), 1)])
        if step % 100 == 20:
            await pull(other, log)
            assert other.has(list(held)) == set(held)
    fresh = open_log(batches=held.values())
    for since in (0, stamp_at(NOW - 4000), stamp_at(NOW - 5) + 1):
        assert log.summary("", since) == fresh.summary("", since)
    assert (log.count, root(log) != root(other)) == (len(held), True)


async def test_messages_whose_ids_cancel_out_hide_nothing():
    """Finding such ids takes a member a minute. Here they are given, and the sync stops short."""
    (target,) = (wanted := batch([1])).messages
    mask = int.from_bytes(blake3(b"any").digest(30))
    ids = [target.id[:2] + bytes(30), target.id[:2] + mask.to_bytes(30)]
    ids += [(int.from_bytes(target.id) ^ mask).to_bytes(32)]
    junk = [type(target)(b"", target.author, id, target.stamp) for id in ids]
    keeper = open_log(batches=[wanted, Batch(target.author, Scope.SWARM, 0, junk)])

    def without_the_junk(reply):
        return reply | {"batches": reply["batches"][:0]} if "batches" in reply else reply

    assert (await pull(open_log(), keeper, protocol=released_sync))[:2] == (0, 1)
    assert (await pull(open_log(), keeper, without_the_junk))[1] == 2
    keeper.remove(ids[:1])
    assert root(keeper) != root(open_log())


@pytest.mark.parametrize(
    "answer",
    [
        [bytes(32), [["", bytes(32)]]],
        [bytes(32), [["zz", bytes(32)]]],
        [bytes(32), [[f"{n:02x}", bytes(32)] for n in range(17)]],
        [bytes(32), bytes(48 * 65)],
        [bytes(32), bytes(47)],
        [b"", b""],
    ],
)
async def test_a_range_that_could_keep_us_going_round_is_refused(answer):
    with pytest.raises(ProtocolError):
        await pull(open_log(), open_log(batches=[batch([1])]), lambda r: r | {"ranges": [answer]})
