import json
import re

import pytest
import trio
from prometheus_client.parser import text_string_to_metric_families

from rendezvous import ConfigError, HistoryConfig
from rendezvous.hub import HubError, open_hub_client
from rendezvous.hub._app import ROUTES
from rendezvous.hub.client import fetch_peer_list
from rendezvous.identity.entries import hash_fingerprint
from tests.support.hubs import start_hub, texts
from tests.support.lab import until

MESSAGES = "/topics/room/messages"
PARAMETERS = {"topic": "room", "chat": "00" * 32, "address": "00" * 20, "member": "00" * 32}


async def operations(hub):
    """From the OpenAPI document: the method, a path, and the security of each."""
    document = (await hub.call("GET", "/openapi.json")).json()
    return [
        (method.upper(), path, operation.get("security"))
        for path, methods in document["paths"].items()
        for method, operation in methods.items()
    ]


async def test_the_openapi_document_lists_every_route(nursery):
    listed = {(method, path) for method, path, _ in await operations(await start_hub(nursery))}
    served = {(m, route.path_format) for route in ROUTES for m in route.methods - {"HEAD"}}
    assert listed == served


async def test_every_guarded_route_refuses_no_token_a_wrong_scope_and_a_wrong_topic(nursery):
    hub, open_paths = await start_hub(nursery), set()
    for method, path, security in await operations(hub):
        if not security:
            open_paths.add(path)
            continue
        expected = {None: 401, "unknown": 401, "both": 401}
        if scopes := security[0].get("token"):
            other = "write" if scopes == ["read"] else "read"
            expected = {None: 401, "unknown": 401, other: 403, "elsewhere": 403}
        for token, status in expected.items():
            response = await hub.call(method, path.format(**PARAMETERS), token)
            assert (path, token, response.status_code) == (path, token, status)
            assert response.json()["error"]
    assert open_paths == {"/", "/openapi.json", "/healthz", "/readyz"}
    assert hub.topic.statistics().messages_queued == 0


async def test_a_hub_is_healthy_at_once_and_ready_when_joined(nursery):
    hub = await start_hub(nursery)
    assert (await hub.call("GET", "/healthz")).status_code == 200
    assert (await hub.call("GET", "/readyz")).status_code == 503
    await start_hub(nursery, beside=hub)
    await until(lambda: hub.topic.status.state == "joined")
    assert (await hub.call("GET", "/readyz")).status_code == 200


async def test_status_metrics_and_the_peer_list_show_the_neighbour(nursery):
    far = await start_hub(nursery, beside=(hub := await start_hub(nursery)))
    await far.topic.broadcast(b"one")
    await until(lambda: hub.member.payloads)
    async with hub.client() as client:
        (topic,) = (await client.status())["topics"]
        with pytest.raises(HubError, match="neither pinned"):
            await fetch_peer_list(client, [])
        listed = await fetch_peer_list(
            client, [f"SHA256:{hub.member.parts.identity.certificate.spki.hex()}"]
        )
    (neighbor,) = topic["neighbors"]
    assert (neighbor["peer"], neighbor["path"]) == (far.member.id.hex(), "direct")
    assert neighbor["rtt_ms"] > 0
    assert {f"{peer.id.hex()}@{peer.address}" for peer in listed} == {
        each.member.contact for each in (hub, far)
    }
    families = text_string_to_metric_families((await hub.call("GET", "/metrics", "read")).text)
    values = {s.name: s.value for family in families for s in family.samples}
    assert values["rendezvous_messages_received_total"] == values["rendezvous_neighbors"] == 1


async def test_history_comes_in_pages_with_bytes_kept_whole(nursery):
    hub = await start_hub(nursery)
    async with hub.client() as client:
        ids = [await client.send("room", payload) for payload in (b"", b"\xff", b"a\nb")]
        for number in range(150):
            await hub.topic.broadcast(b"%d" % number)
        await until(lambda: hub.topic.statistics().history.messages == 153)
        stored = [message async for message in client.history("room")]
        assert [
            m async for m in client.history("room", since=stored[-1]["timestamp"] + 0.002)
        ] == []
        assert stored[-1] in [
            m async for m in client.history("room", since=stored[-1]["timestamp"])
        ]
    assert [message["id"] for message in stored[:3]] == ids
    assert [m.get("text", m.get("base64")) for m in stored] == [
        *("", "/w==", "a\nb"),
        *map(str, range(150)),
    ]


@pytest.mark.parametrize("name", ["a/b c?", "..", "caf\u00e9"])
async def test_any_topic_name_can_be_reached(nursery, name):
    hub = await start_hub(nursery, name=name)
    async with hub.client("read") as reader, hub.client("write") as writer:
        async with reader.open_events(name) as events:
            await writer.send(name.replace("\u00e9", "e\u0301"), b"hi")
            assert await texts(events, 1) == ["hi"]


async def test_bad_requests_get_their_status_and_a_reason(nursery):
    hub = await start_hub(nursery, history=HistoryConfig())
    for path, status in (
        (MESSAGES, 409),
        (MESSAGES + "?limit=0", 400),
        (MESSAGES + "?after=x", 400),
        ("/topics/other/messages", 404),
        ("/nowhere", 404),
    ):
        response = await hub.call("GET", path, "read")
        assert (path, response.status_code, list(response.json())) == (path, status, ["error"])
    async with await hub.connect() as stream:
        await stream.send_all(b"\0 not HTTP\r\n\r\n")
        assert (await stream.receive_some()).startswith(b"HTTP/1.1 400")
    assert (await hub.call("GET", "/healthz")).status_code == 200


async def test_a_body_over_the_limit_gets_413_whether_or_not_it_says_so(nursery):
    async def in_pieces():
        for _ in range(17):
            yield bytes(1 << 16)

    hub = await start_hub(nursery)
    for content, status in ((bytes(2**20), 202), (bytes(2**20 + 1), 413), (in_pieces(), 413)):
        assert (await hub.call("POST", MESSAGES, "write", content=content)).status_code == status
    assert hub.topic.statistics().messages_queued == 1


async def test_requests_beyond_the_burst_get_429(nursery):
    hub = await start_hub(nursery, requests_per_second=1, request_burst=2)
    with trio.fail_after(30):
        statuses = []
        while (response := await hub.call("GET", "/healthz")).status_code == 200:
            statuses.append(200)
    assert (len(statuses) >= 2, response.status_code) == (True, 429)
    assert response.headers["Retry-After"] == "1"


async def test_connections_beyond_the_limit_get_429_and_streams_leave_room_for_posts(nursery):
    hub = await start_hub(nursery, max_connections=3)
    async with hub.client() as client, client.open_events("room"), client.open_events("room"):
        with pytest.raises(HubError, match="429: this hub has all the streams"):
            async with client.open_events("room"):
                pass
        await client.send("room", b"still room")
        response = await hub.call("GET", "/healthz")
        assert (response.status_code, response.json()) == (429, {"error": "too many connections"})


async def test_last_gives_the_newest_messages_in_order(nursery):
    hub = await start_hub(nursery)
    for text in "abcd":
        await hub.call("POST", "/topics/room/messages", "write", content=text)
    for query, wanted in (("last=2", "cd"), ("last=9", "abcd"), ("last=3&limit=1", "b")):
        page = (await hub.call("GET", f"/topics/room/messages?{query}", "read")).json()
        assert "".join(message["text"] for message in page["messages"]) == wanted
    assert (await hub.call("GET", "/topics/room/messages?last=0", "read")).status_code == 400


async def test_tls_uses_the_nodes_own_certificate(nursery):
    hub = await start_hub(nursery, tls=True)
    pin = hash_fingerprint(hub.member.parts.identity.certificate.der)
    async with open_hub_client(hub.url, token="read", pins=[pin]) as client:
        assert (await client.status())["id"] == hub.member.id.hex()
        assert [peer.id for peer in await fetch_peer_list(client, [])] == [hub.member.id]
    assert hub.url.startswith("https://") and not hub.topic.neighbors


@pytest.mark.parametrize("url", ["http://192.0.2.1", "ftp://localhost", "https://", "x:y:z"])
async def test_a_client_sends_no_token_in_the_clear_or_to_a_url_that_is_none(url):
    with pytest.raises(ConfigError):
        async with open_hub_client(url, token="t", pins=[]):
            pass


async def test_the_dashboard_holds_no_data_and_loads_nothing_from_elsewhere(nursery):
    response = await (hub := await start_hub(nursery)).call("GET", "/")
    assert "default-src 'none'" in response.headers["Content-Security-Policy"]
    assert not re.search(r"https?:|innerHTML", response.text)
    assert hub.member.id.hex()[:8] not in response.text + json.dumps(dict(response.headers))
