"""Message logs with no node around them."""

import trio

from rendezvous import HistoryConfig, Message
from rendezvous._base import cbor
from rendezvous._base.ed25519 import KeyPair
from rendezvous.history import sync
from rendezvous.history.fetch import Puller
from rendezvous.history.log import MessageLog
from rendezvous.messages.batch import Batch, sign_batch
from rendezvous.messages.kinds import Scope
from rendezvous.messages.stamps import message_id, stamp_at

KEYS, TOPIC, NOW = KeyPair(bytes(32)), b"t" * 32, 1_800_000_000


def batch(numbers, *, age=0, scope=Scope.SWARM, size=256, keys=KEYS):
    stamps = [(stamp_at(NOW - age) + number, number.to_bytes(size)) for number in numbers]
    return batch_of(stamps, scope, keys)


def batch_of(stamped, scope=Scope.SWARM, keys=KEYS):
    messages = [
        Message(p, keys.public, message_id(TOPIC, keys.public, s, p), s) for s, p in stamped
    ]
    return sign_batch(keys, TOPIC, Batch(keys.public, scope, NOW * 1000, messages))


def root(log):
    return log.summary("", log.floor()).digest


def open_log(path=None, batches=(), trusts=lambda author: False, **settings):
    log = MessageLog(path, HistoryConfig(**{"retention": 86400, **settings}), lambda: NOW, trusts)
    for each in batches:
        log.add(each, trusted=True)
    return log


async def pull(ours, theirs, tamper=lambda reply: reply, *, protocol=sync, settled=None):
    """One pass. Returns the messages stored, the round trips, and the bytes both ways."""
    sizes, stored = [], 0

    async def ask(request):
        asked = cbor.encode(request)
        reply = cbor.encode(tamper(protocol.answer(theirs, cbor.decode(asked))))
        sizes.append(len(asked) + len(reply))
        await trio.lowlevel.checkpoint()
        return cbor.decode(reply)

    memory = [{} if settled is None else settled] if protocol is sync else []
    async for batches in protocol.pull(Puller(ours, TOPIC, ask), *memory):
        stored += sum(len(ours.add(each, trusted=True)[0]) for each in batches)
    return stored, len(sizes), sum(sizes)
