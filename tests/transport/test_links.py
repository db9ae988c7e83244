"""Links on real sockets."""

import socket
import ssl
import time
from contextlib import closing
from random import SystemRandom

import pytest
import trio

from rendezvous import Address, LinkConfig, Peer
from rendezvous._base.ed25519 import KeyPair
from rendezvous.errors import ClockSkewError, LinkError
from rendezvous.identity import Certificate
from rendezvous.transport import Links, TlsTransport
from rendezvous.transport.handshake import Handshake
from rendezvous.transport.tls import client_context
from tests.support.lab import until

RANDOM = SystemRandom()


class End:
    def __init__(self, nursery, host="127.0.0.1", keys=None, skew=0, **settings):
        self.keys = keys or KeyPair(RANDOM.randbytes(32))
        certificate = Certificate.generate()
        self.transport = TlsTransport(Address(host, 0), certificate)
        self.peer = Peer(self.keys.public, (self.transport.address,), certificate.spki)
        self.handshake = Handshake(self.keys, lambda: time.time() + skew, RANDOM, 120)
        config = LinkConfig(**settings)
        self.links = Links(nursery, self.keys.public, self.transport, self.handshake, config, self)
        self.frames, self.ended = [], []

    def receive(self, link, frame):
        self.frames.append(frame)

    def closed(self, link):
        self.ended.append(link.close_reason)

    def needs(self, link):
        return True

    async def pace(self, link):
        pass


@pytest.fixture
async def end():
    ends = []
    async with trio.open_nursery() as nursery:
        yield lambda **options: ends.append(End(nursery, **options)) or ends[-1]
        nursery.cancel_scope.cancel()
    for each in ends:
        each.transport.close()


async def secured(dialler, address):
    wire = await dialler.transport.connect(address)
    await wire.secure()
    return wire


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
async def test_a_link_carries_frames_both_ways(end, host):
    a, b = end(host=host), end(host=host)
    link = await a.links.connect(b.peer)
    link.send(b"\x20there")
    assert await link.confirm()
    (await b.links.connect(Peer(a.keys.public))).send(b"\x20back")
    await until(lambda: a.frames)
    assert (a.frames, b.frames) == ([b"\x20back"], [b"\x20there"])


async def test_a_lone_frame_that_the_socket_takes_in_part_is_finished_in_order(end):
    class Narrow(socket.socket):
        __slots__ = ()

        def send(self, data):
            return super().send(data[:10])

    a, b = end(), end()
    link = await a.links.connect(b.peer)
    assert await link.confirm()
    await until(lambda: trio.current_time() > link._wire.backlog_since + 0.01)
    link._wire._socket.__class__ = Narrow
    link.send(b"\x20first")
    assert list(link._wire._unsent) == [b""]
    link.send(b"\x20second")
    assert await link.confirm()
    assert (b.frames, link._wire.backlog_bytes) == ([b"\x20first", b"\x20second"], 0)


async def test_a_wrong_spki_is_refused(end):
    a, b = end(), end()
    with pytest.raises(LinkError, match="not the pinned one"):
        await a.links.connect(Peer(b.peer.id, b.peer.addrs, a.peer.spki))
    assert len(a.links) == len(b.links) == 0


async def test_a_caller_who_does_not_know_the_key_is_told_nothing(end):
    a, b = end(), end()
    with closing(await secured(a, b.transport.address)) as wire:
        received = wire.received_bytes
        with pytest.raises(LinkError, match="closed"):
            await a.handshake.dial(wire, KeyPair(bytes(32)).public)
        assert wire.received_bytes == received


async def test_a_relayed_handshake_is_refused_at_both_ends(end, nursery):
    a, b = end(), end()
    with closing(TlsTransport(Address("127.0.0.1", 0), Certificate.generate())) as middle:

        async def relay():
            with (
                closing(await middle.accept()) as near,
                closing(await secured(a, b.peer.addrs[0])) as far,
            ):
                await near.secure()
                far.send(await near.receive())
                near.send(await far.receive())
                near.send(await far.receive())
                with pytest.raises(LinkError):
                    far.send(await near.receive())
                    await far.receive()

        nursery.start_soon(relay)
        with pytest.raises(LinkError, match="could not prove its key"):
            await a.links.connect(Peer(b.peer.id, (middle.address,)))

    # A dialler that overlooks the binding still signs the wrong one.
    with closing(await secured(a, b.peer.addrs[0])) as wire:
        refused = b.links.refused
        session, _ = await a.handshake.dial(wire, b.peer.id)
        wire.send(a.keys.sign(b"rendezvous dialler v1" + session.id[::-1]))
        with pytest.raises(LinkError):
            await wire.receive()
    assert b.links.refused > refused
    assert len(a.links) == len(b.links) == 0


async def test_a_replayed_handshake_is_refused(end):
    a, b = end(), end()
    with closing(await secured(a, b.peer.addrs[0])) as wire:
        recorded, send = [], wire.send
        wire.send = lambda frame: (recorded.append(frame), send(frame))
        wire.send((await a.handshake.dial(wire, b.peer.id))[1])
        wire.send(b"\x01ping")
        assert await wire.receive() == b"\x02ping"
    await until(lambda: b.ended)
    with closing(await secured(a, b.peer.addrs[0])) as wire:
        for frame in recorded:
            wire.send(frame)
        await wire.receive(), await wire.receive()
        with pytest.raises(LinkError):
            await wire.receive()
    assert (b.links.refused, len(b.links)) == (1, 0)


async def test_plain_text_and_tls_1_2_get_nowhere(end):
    b = end()
    async with await trio.open_tcp_stream(*b.peer.addrs[0]) as stream:
        await stream.send_all(b"\0\0\0\5hello, in the clear")
        await until(lambda: b.links.refused == 1)
    old = client_context()
    old.minimum_version = old.maximum_version = ssl.TLSVersion.TLSv1_2
    async with trio.SSLStream(await trio.open_tcp_stream(*b.peer.addrs[0]), old) as stream:
        with pytest.raises(trio.BrokenResourceError):
            await stream.do_handshake()


async def test_clocks_90_s_apart_link_and_10_minutes_apart_say_so(end):
    a = end()
    await a.links.connect(end(skew=90).peer)
    with pytest.raises(ClockSkewError, match="600 s behind"):
        await a.links.connect(end(skew=-600).peer)


async def test_an_acceptor_checks_the_clock_for_itself(end):
    a, b = end(skew=600), end()
    a.handshake._tolerance = 3600
    assert not await (await a.links.connect(b.peer)).confirm()
    assert (b.links.refused, len(b.links)) == (1, 0)


async def test_a_simultaneous_dial_leaves_one_link(end):
    for _ in range(12):
        a, b = end(), end()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(a.links.connect, b.peer)
            nursery.start_soon(b.links.connect, a.peer)
        await until(
            lambda a=a, b=b: (
                a.links._running == b.links._running == 1
                and not (a.links._greetings or b.links._greetings)
            )
        )
        here, there = await a.links.connect(b.peer), await b.links.connect(a.peer)
        assert here.session.id == there.session.id
        assert await here.confirm()


async def test_a_restarted_peer_replaces_its_stale_link_at_once(end):
    a, b = end(), end()
    assert await (await a.links.connect(b.peer)).confirm()
    assert await (await end(keys=b.keys).links.connect(a.peer)).confirm()
    assert (a.ended, len(a.links)) == (["it restarted"], 1)


async def test_a_dead_address_first_does_not_hold_up_a_live_one(end):
    a, b = end(), end()
    with closing(TlsTransport(Address("127.0.0.1", 0), Certificate.generate())) as mute:
        with trio.fail_after(LinkConfig().handshake_timeout / 2):
            await a.links.connect(Peer(b.peer.id, (mute.address, *b.peer.addrs)))


async def test_a_large_frame_before_admission_ends_the_link(end):
    a, b = end(), end()
    (await a.links.connect(b.peer)).send(b"\x20" * 5000)
    await until(lambda: b.ended)
    assert ("over the limit" in b.ended[0], b.frames) == (True, [])
