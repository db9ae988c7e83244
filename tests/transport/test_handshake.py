"""The acceptor's side of a handshake, against a dialler that gets one thing wrong."""

import time
from contextlib import suppress
from random import Random

import trio

from rendezvous._base.ed25519 import KeyPair
from rendezvous.errors import LinkError
from rendezvous.transport.handshake import Handshake

ACCEPTOR, DIALLER = KeyPair(b"a" * 32), KeyPair(b"d" * 32)


class Pipe:
    """One end of a wire in memory."""

    binding = b"the same at both ends"
    tls_key = None

    def __init__(self, outgoing, incoming):
        self.send, self.receive = outgoing.send_nowait, incoming.receive


async def shake_hands(keys):
    """The session that the acceptor ends with."""
    (ask, asked), (answer, answered) = (trio.open_memory_channel(2) for _ in range(2))

    async def dial():
        wire = Pipe(ask, answered)
        _, proof = await Handshake(keys, time.time, Random(1), 120).dial(wire, ACCEPTOR.public)
        wire.send(proof)

    session = None
    async with trio.open_nursery() as nursery:
        nursery.start_soon(dial)
        with suppress(LinkError):
            acceptor = Handshake(ACCEPTOR, time.time, Random(2), 120)
            session = await acceptor.accept(Pipe(answer, asked))
        nursery.cancel_scope.cancel()
    return session


async def test_a_node_does_not_link_with_its_own_key():
    assert (await shake_hands(DIALLER)).peer == DIALLER.public
    assert await shake_hands(ACCEPTOR) is None
