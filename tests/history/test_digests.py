"""Equal sets have equal digests, however they came about, and different sets never do."""

from random import Random

import pytest

from rendezvous._base.ed25519 import KeyPair
from rendezvous.errors import ProtocolError
from rendezvous.history import released_sync, sync
from rendezvous.messages import making
from rendezvous.messages.stamps import message_id, stamp_at
from tests.support import logs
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


def cancelling(target, candidates):
    """Some of the candidates whose ids XOR to the target's, by Gaussian elimination."""
    basis = {}
    for each in (*candidates, target):
        value, chosen = int.from_bytes(each.id), {each}
        while (bit := value.bit_length()) in basis:
            value, chosen = value ^ basis[bit][0], chosen ^ basis[bit][1]
        if value:
            basis[bit] = value, chosen
    assert not value
    return sorted(chosen - {target}, key=lambda each: each.stamp)


@pytest.mark.parametrize(("protocol", "arrives"), [(released_sync, False), (sync, True)])
async def test_messages_whose_ids_cancel_out_hide_an_honest_one_only_from_the_release(
    monkeypatch, protocol, arrives
):
    def in_one_leaf(*fields):
        """This spares us the minute in which a member would find such ids."""
        return bytes(2) + message_id(*fields)[2:]

    for module in (logs, making):
        monkeypatch.setattr(module, "message_id", in_one_leaf)
    (honest,) = (wanted := batch([1])).messages
    vandal = KeyPair(b"v" * 32)
    chosen = cancelling(honest, batch(range(300), keys=vandal, size=2).messages)
    junk = [batch_of([(each.stamp, each.payload)], keys=vandal) for each in chosen]
    ours = open_log()
    await pull(ours, open_log(batches=[wanted, *junk]), protocol=protocol)
    assert [b.messages[0].payload for b in ours.batches([honest.id]) if b] == (
        [honest.payload] if arrives else []
    )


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
