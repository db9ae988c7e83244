import dataclasses
from unittest import mock

import pytest
import trio

from rendezvous import ConfigError, Topic, UnreachableError
from rendezvous.hub import HubError, _member_routes
from tests.support.hubs import start_hub
from tests.support.lab import LOOPBACK, start_member, until
from tests.swarm.test_direct import echo

AWKWARD = {"<b>": "</script>\n\nevent: gap\n\u2028é"}


async def start_worker(nursery, hub):
    config = dataclasses.replace(LOOPBACK, peers=[hub.member.contact], metadata=AWKWARD)
    worker = await start_member(nursery, config)
    await until(lambda: worker.id in hub.topic.members)
    return worker


async def next_event(events, kind):
    with trio.fail_after(30):
        while (event := await anext(events)).pop("event") != kind:
            pass
    return event


async def refusal(call):
    with pytest.raises(HubError) as caught:
        await call
    return caught.value.status, caught.value.reason


async def test_a_client_lists_follows_tells_and_asks_a_member(nursery):
    hub = await start_hub(nursery)
    async with hub.client() as client, client.open_events("room") as events:
        assert await client.topic_members("room") == []
        worker = await start_worker(nursery, hub)
        nursery.start_soon(echo, worker.topic)
        shown = {"peer": (peer := worker.id.hex()), "name": None, "metadata": AWKWARD}
        assert await next_event(events, "member_up") == shown
        (listed,) = await client.topic_members("room")
        assert listed.pop("rtt_ms") > 0 and listed == shown | {"path": "direct"}

        id = await client.send_to_member("room", peer, b"stop")
        message = await anext(worker.topic.messages())
        assert (message.id.hex(), message.payload, message.direct) == (id, b"stop", True)
        for payload in (b"", b"\xff" * (1 << 20)):
            assert await client.request("room", peer, payload) == payload
        page = await hub.call(
            "POST", f"/topics/room/members/{peer}/requests", "write", content="<p>"
        )
        assert (page.text, page.headers["content-type"]) == ("<p>", "application/octet-stream")
        await worker.topic.send(hub.topic.id, b"done")
        assert {"text": "done", "direct": True}.items() <= (
            await next_event(events, "message")
        ).items()
        assert [stored async for stored in client.history("room")] == []

        for member, payload, status in (
            ("worker", b"", 400),
            (hub.topic.id.hex(), b"", 400),
            (peer, bytes((1 << 20) + 1), 413),
        ):
            path = f"/topics/room/members/{member}/messages"
            assert (await hub.call("POST", path, "write", content=payload)).status_code == status

        await worker.topic.set_metadata({})
        shown["metadata"] = {}
        assert await next_event(events, "member_changed") == shown
        await worker.stop()
        assert await next_event(events, "member_down") == shown | {"reason": "left"}
        assert await refusal(client.request("room", peer, b"")) == (404, "gone")


async def test_each_reason_has_its_status(nursery):
    hub, id = await start_hub(nursery), bytes(32)
    statuses = {"gone": 404, "released": 409, "no_path": 503, "refused": 503, "lost": 502}
    async with hub.client() as client:
        for reason, status in statuses.items():
            with mock.patch.object(Topic, "send", side_effect=UnreachableError(id, reason, "why")):
                assert await refusal(client.send_to_member("room", id.hex(), b"")) == (
                    status,
                    reason,
                )


async def test_requests_are_bounded_and_the_member_learns_of_a_hang_up(nursery, monkeypatch):
    hub = await start_hub(nursery, max_connections=10)
    worker, served = await start_worker(nursery, hub), hub.state.topics["room"]
    ask = ("room", worker.id.hex(), b"")
    async with hub.client() as client:
        async with trio.open_nursery() as callers:
            for _ in range(9):
                callers.start_soon(client.request, *ask)
            held = [await anext(worker.topic.requests()) for _ in range(9)]
            assert await refusal(client.request(*ask)) == (429, None)
            assert await client.status()
            callers.cancel_scope.cancel()
        with trio.fail_after(10):
            for request in held:
                await request.wait_cancelled()
        await until(lambda: served.calls == 0)
        monkeypatch.setattr(_member_routes, "_ANSWER_SECONDS", 0.05)
        assert await refusal(client.request(*ask)) == (504, "timeout")


@pytest.mark.namespaces
@pytest.mark.isolated
async def test_in_an_interop_topic_every_call_says_why_it_cannot_work(nursery):
    config = dataclasses.replace(LOOPBACK, interop=True)
    hub = await start_hub(nursery, config=config, history=config.history)
    topic, id = hub.topic, bytes(32)
    for call in (lambda: topic.members, topic.requests, topic.streams):
        with pytest.raises(ConfigError, match="an interop topic"):
            call()
    async with hub.client() as client:
        for error, call, *arguments in (
            (ConfigError, topic.set_metadata, {}),
            (ConfigError, topic.send, id, b""),
            (ConfigError, topic.request, id, b""),
            (ConfigError, topic.open_stream, id),
            (HubError, client.topic_members, "room"),
            (HubError, client.send_to_member, "room", id.hex(), b""),
            (HubError, client.request, "room", id.hex(), b""),
        ):
            with pytest.raises(error, match="an interop topic") as caught:
                await call(*arguments)
            assert error is ConfigError or caught.value.status == 409
