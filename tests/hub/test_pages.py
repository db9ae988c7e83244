"""Using a hub from a web page on another origin."""

import dataclasses
import re
from contextlib import suppress
from pathlib import Path

import pytest
import trio

from rendezvous import ConfigError
from rendezvous.hub._vouchers import Vouchers
from rendezvous.hub.settings import HubConfig
from tests.support.browser import open_page
from tests.support.hubs import TRUST, start_hub
from tests.support.lab import LOOPBACK, start_member, until

MANUAL = Path(__file__).parents[2] / "docs/hub.md"


def test_origins_are_written_as_browsers_send_them():
    typed = ["HTTPS://App.Example:443/", "http://[::1]:3000", "https://zoë.example", "*"]
    wanted = ("https://app.example", "http://[::1]:3000", "https://xn--zo-ija.example", "*")
    assert HubConfig(origins=typed).origins == wanted
    for text in ("app.example", "localhost:3000", "https://a/page", "https://*.a", "null"):
        with pytest.raises(ConfigError, match="is not an origin"):
            HubConfig(origins=[text])


async def test_a_voucher_is_for_one_topic_once_and_soon(autojump_clock):
    vouchers = Vouchers()
    first, second = (vouchers.issue("token", "room") for _ in range(2))
    spent = [vouchers.spend(first, topic) for topic in ("other", "room", "room")]
    assert spent == [None, "token", None]
    await trio.sleep(31)
    assert vouchers.spend(second, "room") is None


async def test_a_voucher_opens_only_a_stream_which_ends_with_its_token(nursery):
    hub = await start_hub(nursery)
    for token, status in ((None, 401), ("write", 403), ("elsewhere", 403), ("read", 200)):
        response = await hub.call("POST", "/topics/room/vouchers", token, {"Origin": "https://a"})
        assert response.status_code == status
        assert "Access-Control-Allow-Origin" not in response.headers
    query = f"?voucher={response.json()['voucher']}"
    assert (await hub.call("GET", f"/topics/room/members{query}")).status_code == 401

    async def revoke():
        await until(lambda: hub.state.topics["room"].streams)
        assert (await hub.call("GET", f"/topics/room/events{query}")).status_code == 401
        hub.member.parts.policy.reconfigure(dataclasses.replace(TRUST, peers=[]))

    nursery.start_soon(revoke)
    assert (await hub.call("GET", f"/topics/room/events{query}")).text.startswith(": live")


async def start_site(nursery):
    async def empty_page(stream):
        with suppress(trio.BrokenResourceError):
            await stream.receive_some()
            await stream.send_all(b"HTTP/1.0 200 OK\r\n\r\n<!doctype html><title>site</title>")

    listeners = await trio.open_tcp_listeners(0, host="127.0.0.1")
    await nursery.start(trio.serve_listeners, empty_page, listeners)
    return f"http://127.0.0.1:{listeners[0].socket.getsockname()[1]}"


@pytest.mark.browser
@pytest.mark.parametrize("listed", ["this", "another", "none"])
async def test_a_page_reads_and_posts_only_from_an_allowed_origin(nursery, tmp_path, listed):
    site = await start_site(nursery)
    origins = {"this": [site], "another": ["http://127.0.0.1:1"], "none": []}[listed]
    hub = await start_hub(nursery, origins=origins)
    config = dataclasses.replace(LOOPBACK, peers=[hub.member.contact], name="ada")
    member = await start_member(nursery, config)
    await until(lambda: hub.topic.members)
    (example,) = re.findall("```js\n(.*?)```", MANUAL.read_text(), re.DOTALL)
    voucher = (await hub.call("POST", "/topics/room/vouchers", "read")).json()["voucher"]
    async with open_page(site, tmp_path / "profile") as page:
        await page.until("document.title == 'site'")
        await page.value(f"""{example}
            var url = "{hub.url}/topics/room", seen = [], results = {{}};
            var headers = {{ Authorization: "Bearer both" }};
            var note = (key, call) => call.then((r) => r.status, () => "blocked")
                .then((result) => results[key] = result);
            note("read", fetch(`${{url}}/messages`, {{ headers }}));
            note("post", fetch(`${{url}}/messages`, {{ headers, method: "POST", body: "hi" }}));
            note("no token", fetch(`${{url}}/messages`, {{ method: "POST", body: "no" }}));
            var events = new EventSource(`${{url}}/events?voucher={voucher}`);
            events.onopen = events.onerror = (e) => {{ results.stream = e.type; events.close(); }};
        """)
        await page.until("Object.keys(results).length == 4")
        results = await page.value("results")
        if listed != "this":
            assert results.pop("stream") == "error" and set(results.values()) == {"blocked"}
            assert hub.topic.statistics().messages_sent == 0
            return
        assert results == {"read": 200, "post": 202, "no token": 401, "stream": "open"}
        served = hub.state.topics["room"]
        await until(lambda: member.payloads == [b"hi"] and not served.streams)

        await page.value("follow(url, 'read', ({ name, text }) => seen.push([name, text]))")
        await until(lambda: served.streams)
        await member.topic.broadcast(b"one")
        await page.until("seen.length")
        for trust in (dataclasses.replace(TRUST, peers=[]), TRUST):  # This ends the stream.
            hub.member.parts.policy.reconfigure(trust)
            await until(lambda: not served.streams)
        await member.topic.broadcast(b"two")
        await page.until("seen.length > 1")
        assert await page.value("seen") == [["ada", "one"], ["ada", "two"]]
        assert page.errors == []
