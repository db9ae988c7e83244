"""Messages, requests and streams for one member."""

import contextlib
import functools
import gc

import pytest
import trio
import trio.testing

import rendezvous
from rendezvous import LinkConfig, UnreachableError
from rendezvous.errors import LinkError
from rendezvous.presence.words import Call, sign_call
from rendezvous.swarm import requests
from rendezvous.swarm.frames import Frame
from rendezvous.transport.exchanges import STREAM_WINDOW_BYTES
from tests.presence.test_members import TOPIC_HASH, are_exact, chain, settled
from tests.support.lab import start_chain, until

MIB = 1 << 20


async def echo(topic):
    async for request in topic.requests():
        await request.reply(request.payload)


async def strangers(lab, *nats):
    """Two members that are not neighbours, since neither may ask the other for that."""
    relay, members = await lab.add(dht_routers=[]), []
    for nat in nats or (None, None):
        member = await lab.add(dht_routers=[], host=lab.world.add_host(nat=nat))
        views = member.swarm.links.views
        views.invite = views._add_passive = lambda *_: None
        await member.topic.join_peers([relay.contact])
        members.append(member)
    await until(lambda: are_exact([relay, *members]))
    await trio.sleep(10)
    assert [member.topic.neighbors for member in members] == [{relay.id}] * 2
    return relay, *members


async def stream_pair(one, other):
    async def accept():
        pair.append(await anext(other.topic.streams()))

    pair = []
    async with trio.open_nursery() as nursery:
        nursery.start_soon(accept)
        opened = await one.topic.open_stream(other.id)
    return opened, pair[0]


def open_exchanges(*members):
    return sum(len(way.exchanges) for m in members for way in m.swarm.direct._ways.values())


async def failure(call):
    with pytest.raises(UnreachableError) as caught:
        await call
    return caught.value


@pytest.mark.parametrize("nats", [(None, None), ("home", None), (None, "home")])
async def test_only_the_target_gets_it_and_the_link_closes_when_it_is_idle(lab, nats):
    relay, one, other = await strangers(lab, *nats)
    lab.nursery.start_soon(echo, other.topic)
    before = relay.host.bytes_down
    with trio.fail_after(10):
        id = await one.topic.send(other.id, b"stop")
        message = await anext(other.topic.messages())
        assert (message.payload, message.author, message.id, message.direct) == (
            b"stop",
            one.id,
            id,
            True,
        )
        for payload in (b"", b"job", bytes(MIB)):
            assert await one.topic.request(other.id, payload) == payload
    assert (relay.payloads, relay.host.bytes_down - before < 10_000) == ([], True)
    assert (len(one.parts.links), other.id in one.topic.neighbors) == (2, False)
    await trio.sleep(45)
    assert (len(one.parts.links), open_exchanges(one, other)) == (1, 0)


async def test_a_request_at_any_moment_of_an_idle_links_closing_is_answered_once(lab):
    _, one, other = await strangers(lab)
    served = []

    async def serve():
        async for request in other.topic.requests():
            served.append(request.payload)
            await request.reply(b"")

    lab.nursery.start_soon(serve)
    for number in range(60):
        await one.topic.request(other.id, b"%d" % number)
        link = other.swarm.links.carrier.link_to(one.id)
        link.close("the link was idle", goodbye=True)
        await trio.sleep(number * 0.005)
    assert served == [b"%d" % number for number in range(60)]


async def test_the_error_says_why_a_member_cannot_be_reached(lab):
    relay, one, other = await strangers(lab, "here", "there")
    with trio.fail_after(15):
        error = await failure(one.topic.request(other.id, b""))
    assert (error.reason, error.peer) == ("no_path", other.id) and "iroh" in str(error)
    assert (await failure(one.topic.send(bytes(32), b""))).reason == "gone"
    await other.stop()
    await trio.sleep(2)
    with trio.fail_after(0.1):
        assert "it has left" in str(await failure(one.topic.open_stream(other.id)))
    relay.host.power_off()
    assert (await failure(one.topic.request(relay.id, b""))).reason == "lost"


async def test_a_member_that_is_not_listed_can_ask_and_be_answered(lab):
    listed, hidden = await lab.add(), await lab.add(presence=False)
    await until(lambda: hidden.topic.members)
    lab.nursery.start_soon(echo, listed.topic)
    assert await hidden.topic.request(listed.id, b"a") == b"a"
    await listed.topic.send(hidden.id, b"b")
    await until(lambda: hidden.payloads == [b"b"])


async def test_what_nobody_takes_is_refused_in_time_and_within_a_bound(lab, monkeypatch):
    monkeypatch.setattr(requests, "_MAX_WAITING", 5)
    (one, other), waits = await settled(lab, 2), []

    async def ask(call):
        started_at = trio.current_time()
        assert (await failure(call)).reason == "refused"
        waits.append(trio.current_time() - started_at > 5)

    with trio.fail_after(12):
        async with trio.open_nursery() as nursery:
            for _ in range(8):
                nursery.start_soon(ask, one.topic.request(other.id, b""))
                nursery.start_soon(ask, one.topic.open_stream(other.id))
    assert (waits, open_exchanges(one, other)) == ([False] * 6 + [True] * 10, 0)


async def test_cancelling_a_request_reaches_its_handler_and_leaves_nothing(lab):
    (one, other), held = await settled(lab, 2), []

    async def hold():
        async for request in other.topic.requests():
            held.append(request)

    lab.nursery.start_soon(hold)
    for payload, seconds in ((bytes(MIB), 0.1), (bytes(MIB), 8), (b"", 2)):
        with trio.move_on_after(seconds):
            await one.topic.request(other.id, payload)
    with trio.fail_after(2):
        for request in held:
            await request.wait_cancelled()
            await request.reply(b"too late")
    assert ([len(r.payload) for r in held], open_exchanges(one, other)) == ([MIB, 0], 0)


async def test_a_request_that_is_dropped_fails_its_caller(lab):
    one, other = await settled(lab, 2)

    async def drop():
        await anext(other.topic.requests())
        gc.collect()

    lab.nursery.start_soon(drop)
    with trio.fail_after(2):
        assert "dropped" in str(await failure(one.topic.request(other.id, b"")))
    assert open_exchanges(one, other) == 0


async def test_many_long_and_short_requests_at_once_are_all_answered(lab):
    one, other = await settled(lab, 2)
    for member in (one, other):
        lab.nursery.start_soon(echo, member.topic)

    async def ask(caller, target, payload):
        assert await caller.topic.request(target.id, payload) == payload

    async with trio.open_nursery() as nursery:
        for number in range(1200):
            payload = number.to_bytes(2) * (1 if number % 100 else 200_000)
            nursery.start_soon(ask, one, other, payload)
            nursery.start_soon(ask, other, one, payload[:3000])


async def test_leaving_ends_callers_and_readers(lab):
    (one, other), errors = await settled(lab, 2), []

    async def ask(caller, target):
        with pytest.raises(rendezvous.RendezvousError) as caught:
            await caller.topic.request(target.id, b"")
        errors.append(caught.value)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(ask, one, other)
        nursery.start_soon(ask, other, one)
        await trio.sleep(1)
        await one.stop()
    assert (type(errors[0]), errors[1].reason) == (rendezvous.ClosedError, "gone")
    assert [request async for request in one.topic.requests()] == []


@pytest.mark.parametrize(("size", "bulk_size"), [(0, MIB), (10_000, 0)])
async def test_a_reply_arrives_though_its_sender_leaves_at_once(lab, size, bulk_size):
    one, other = await chain(lab, {}, {"host": lab.world.add_host(up=20_000, round_trip=0.1)})
    await until(lambda: are_exact([one, other]))
    bulk, _unread = await stream_pair(other, one)

    async def fill_the_link():
        with contextlib.suppress(trio.BrokenResourceError):
            await bulk.send_all(bytes(bulk_size))

    async def reply_and_leave():
        await (await anext(other.topic.requests())).reply(bytes(size))
        await other.stop()

    for task in (fill_the_link, reply_and_leave):
        lab.nursery.start_soon(task)
    assert await one.topic.request(other.id, b"") == bytes(size)


async def test_calls_from_a_member_that_cannot_be_dialled_do_not_pile_up(lab):
    relay, one, other = await strangers(lab, "here", "there")
    before = len(other.swarm.direct._calls._nursery.child_tasks)
    for number in range(50):
        call = Call(one.swarm.local_peer(), other.id, int(lab.world.epoch * 1000) + number)
        body = sign_call(one.parts.identity.keys, TOPIC_HASH, call)
        one.swarm.links.carrier.send([relay.id], Frame.CALL, body)
    await trio.sleep(1)
    assert len(other.swarm.direct._calls._nursery.child_tasks) == before + 1


async def test_a_stalled_stream_holds_up_neither_the_others_nor_gossip(lab):
    one, other = await settled(lab, 2)
    lab.nursery.start_soon(echo, other.topic)
    (stalled, unread), (sender, reader) = [await stream_pair(one, other) for _ in range(2)]
    lab.nursery.start_soon(stalled.send_all, bytes(3 * STREAM_WINDOW_BYTES))
    await trio.sleep(20)
    assert unread._exchange.size_bytes == STREAM_WINDOW_BYTES
    with trio.fail_after(2):
        await sender.send_all(b"through")
        assert await reader.receive_some() == b"through"
        assert await one.topic.request(other.id, b"too") == b"too"
        await one.topic.broadcast(b"and gossip")
        await until(lambda: other.payloads)
    size = 0
    while size < 3 * STREAM_WINDOW_BYTES:
        size += len(await unread.receive_some())


@pytest.mark.parametrize("ending", ["closed", "left after closing", "raised", "killed"])
async def test_a_stream_ends_cleanly_only_if_nothing_is_missing(lab, ending):
    one, other = await settled(lab, 2)
    sender, reader = await stream_pair(one, other)
    assert (sender.peer, reader.peer) == (other.id, one.id)
    with pytest.raises(ZeroDivisionError) if ending == "raised" else trio.CancelScope():
        async with sender:
            await sender.send_all(bytes(MIB))
            if ending == "killed":
                await one.kill()
            assert ending != "raised" or 1 / 0
    if ending == "left after closing":
        await one.stop()
    await trio.sleep(15)
    if ending in ("raised", "killed"):
        with pytest.raises(trio.BrokenResourceError):
            [data async for data in reader]
    else:
        assert sum([len(data) async for data in reader]) == MIB


async def test_streams_pass_trios_own_checks_on_real_sockets(nursery):
    one, other = await start_chain(nursery, 2)

    async def clogged():
        pair = await stream_pair(one, other)
        for stream in pair:
            await stream.send_all(bytes(STREAM_WINDOW_BYTES))
        return pair

    make = functools.partial(stream_pair, one, other)
    await trio.testing.check_half_closeable_stream(make, clogged)


async def test_bad_arguments_are_named(lab):
    one, other = await settled(lab, 2)
    for id in (other.id.hex(), one.id, b""):
        with pytest.raises(rendezvous.ConfigError, match="id of another member"):
            await one.topic.send(id, b"")
    with pytest.raises(TypeError, match="encode it"):
        await one.topic.request(other.id, "text")
    with pytest.raises(rendezvous.MessageTooLargeError):
        await one.topic.send(other.id, bytes(MIB + 1))


async def test_an_admission_that_is_answered_late_loses_no_request(lab):
    patient = LinkConfig(dead_after=60)
    caller, sleeper = [await lab.add(dht_routers=[], links=patient) for _ in range(2)]
    lab.nursery.start_soon(echo, caller.topic)
    sessions, peer = caller.swarm.links.carrier, rendezvous.Peer.parse(sleeper.contact)
    await sessions.connect(peer)
    await trio.sleep(1)
    sleeper.host.pause(12)
    with pytest.raises(LinkError, match="did not answer"):
        await sessions.enter(peer)
    await until(lambda: caller.id in sleeper.swarm.links.carrier.admitted)

    async def ask_again():
        await trio.sleep(2)
        await caller.topic.join_peers([peer])

    lab.nursery.start_soon(ask_again)
    with trio.fail_after(180):
        assert await sleeper.topic.request(caller.id, b"still there?") == b"still there?"
