"""Message logs with no node around them."""

import trio

from rendezvous import HistoryConfig, Message
from rendezvous._base import cbor
from rendezvous._base.ed25519 import KeyPair
from rendezvous.history import sync
from rendezvous.history.log import MessageLog
from rendezvous.messages.batch import Batch, sign_batch
from rendezvous.messages.kinds import Scope
from rendezvous.messages.stamps import message_id, stamp_at

KEYS, TOPIC, NOW = KeyPair(bytes(32)), b"t" * 32, 1_800_000_000


def batch(numbers, *, age=0, scope=Scope.SWARM, size=256):
    stamps = [(stamp_at(NOW - age) + number, number.to_bytes(size)) for number in numbers]
    messages = [Message(p, KEYS.public, message_id(TOPIC, KEYS.public, s, p), s) for s, p in stamps]
    return sign_batch(KEYS, TOPIC, Batch(KEYS.public, scope, NOW * 1000, messages))


def open_log(path=None, batches=(), **settings):
    log = MessageLog(path, HistoryConfig(**{"retention": 86400, **settings}), lambda: NOW)
    for each in batches:
        log.add(each, trusted=True)
    return log


async def pull(ours, theirs, tamper=lambda reply: reply):
    """One pass. Returns the messages stored, the round trips, and the bytes both ways."""
    sizes, stored = [], 0

    async def ask(request):
        asked = cbor.encode(request)
        reply = cbor.encode(tamper(sync.answer(theirs, cbor.decode(asked))))
        sizes.append(len(asked) + len(reply))
        await trio.lowlevel.checkpoint()
        return cbor.decode(reply)

    async for batches in sync.pull(ours, TOPIC, ask):
        stored += sum(len(ours.add(each, trusted=True)[0]) for each in batches)
    return stored, len(sizes), sum(sizes)
