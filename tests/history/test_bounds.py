"""What a history refuses to take, to give and to show."""

import pytest
import trio

from rendezvous import HistoryConfig, Message, PeerEntry, TrustConfig
from rendezvous.errors import ProtocolError
from rendezvous.history import released_sync, sync
from rendezvous.messages.batch import Batch, sign_batch
from rendezvous.messages.kinds import Scope
from rendezvous.messages.stamps import message_id, stamp_at
from rendezvous.records.keys import TopicKeys
from tests.support.lab import SECRET, until
from tests.support.logs import KEYS, batch, open_log, pull


async def add(lab, *peers, **settings):
    history, contacts = HistoryConfig(retention=86400), [peer.contact for peer in peers]
    return await lab.add(dht_routers=[], peers=contacts, history=history, **settings)


async def stored(member):
    return [message.payload async for message in member.topic.history()]


@pytest.mark.parametrize("step", ["entries", "batches"])
async def test_a_reply_that_covers_nothing_ends_the_pull_at_once(step):
    stalls = 0

    def stall(reply):
        nonlocal stalls
        stalls += step in reply
        assert stalls < 2, "it asked the same again"
        return reply | {"covered": 0} if step in reply else reply

    with pytest.raises(ProtocolError):
        await pull(open_log(), open_log(batches=[batch([1])]), stall, protocol=released_sync)


def test_a_reply_stops_at_256_kib_but_always_holds_one_message():
    for size, covered in ((100_000, 2), (300_000, 1)):
        batches = [batch([number], size=size) for number in range(4)]
        reply = sync.answer(open_log(batches=batches), {"ids": b"".join(b.ids for b in batches)})
        assert reply["covered"] == len(reply["batches"]) == covered


async def test_a_message_from_the_far_future_is_not_caught_up(lab):
    keeper, topic_hash = await add(lab), TopicKeys("room", SECRET).topic_hash
    now = keeper.host.environment.wall_clock()
    for payload, lead in ((b"now", 0), (b"in an hour", 3600)):
        stamp = stamp_at(now + lead)
        id = message_id(topic_hash, KEYS.public, stamp, payload)
        messages = [Message(payload, KEYS.public, id, stamp)]
        unsigned = Batch(KEYS.public, Scope.SWARM, int(now * 1000), messages)
        keeper.swarm.archive.log.add(sign_batch(KEYS, topic_hash, unsigned), trusted=True)
    author = PeerEntry(name="author", fingerprints=[KEYS.public.hex()])
    late = await add(lab, keeper, trust=TrustConfig(peers=[author]))
    await trio.sleep(10)
    assert await stored(keeper) == [b"now", b"in an hour"]
    assert late.payloads == await stored(late) == [b"now"]


async def test_a_blocked_authors_messages_are_kept_for_others_but_not_shown(lab):
    relay = await add(lab)
    author = await add(lab, relay)
    await author.topic.broadcast(b"unwelcome")
    await until(lambda: relay.payloads)
    await author.stop()
    wary = await add(lab, relay, trust=TrustConfig(blocked=[author.id.hex()]))
    await until(lambda: wary.topic.statistics().history.messages)
    await relay.stop()
    late = await add(lab, wary)
    await until(lambda: late.payloads == [b"unwelcome"])
    assert wary.payloads == await stored(wary) == []
