from contextlib import aclosing

import pytest
import trio

from rendezvous import HistoryConfig, PeerEntry
from rendezvous.identity.database import TrustDatabase
from rendezvous.identity.entries import hash_token
from tests.support.hubs import HISTORY, start_hub, texts
from tests.support.lab import until


@pytest.mark.parametrize("history", [HISTORY, HistoryConfig()], ids=["history", "none"])
async def test_a_post_reaches_the_streams_of_both_hubs_once(nursery, history):
    near = await start_hub(nursery, history=history)
    far = await start_hub(nursery, beside=near, history=history)
    async with near.client() as here, far.client() as there:
        async with here.open_events("room") as ours, there.open_events("room") as theirs:
            lines = ["one\n\ndata: {}\n\n", "two"]
            for line in lines:
                await here.send("room", line.encode())
            assert await texts(ours, 2) == await texts(theirs, 2) == lines
            await far.topic.broadcast_neighbors(b"three")
            assert await texts(ours, 1) == ["three"]


async def test_a_stream_resumes_with_all_that_it_missed_even_if_that_is_older(nursery):
    hub, apart = await start_hub(nursery), await start_hub(nursery)
    await apart.topic.broadcast(b"said in a split")
    async with hub.client() as client:
        last = await client.send("room", b"seen")
        for number in range(300):
            await hub.topic.broadcast(b"%d" % number)
        await apart.topic.join_peers([hub.member.contact])
        await until(lambda: hub.member.payloads)
        async with client.open_events("room", after=last) as events:
            await client.send("room", b"live")
            assert await texts(events, 302) == [*map(str, range(300)), "said in a split", "live"]


@pytest.mark.parametrize("history", [HISTORY, HistoryConfig()], ids=["history", "none"])
async def test_a_stream_that_cannot_resume_says_so(nursery, history):
    hub = await start_hub(nursery, history=history)
    async with hub.client() as client:
        await client.send("room", b"before")
        async with client.open_events("room", after="00" * 32) as events:
            assert await anext(events) == {"event": "gap"}
            await client.send("room", b"after")
            expected = ["before"] * bool(history.retention) + ["after"]
            assert await texts(events, len(expected)) == expected


async def test_revoking_a_token_ends_its_streams_and_no_others(nursery, tmp_path):
    store = TrustDatabase(tmp_path)
    entry = PeerEntry(name="guest", scopes=["read"], token_hash=hash_token("guest"))
    store.change(lambda state: type(state)((entry,)))
    hub = await start_hub(nursery, data_dir=tmp_path)
    async with hub.client("guest") as guest, hub.client() as other:
        async with guest.open_events("room") as doomed, other.open_events("room") as events:
            store.change(lambda state: type(state)())
            store.close()
            with trio.fail_after(10):
                assert [e async for e in doomed if e["event"] == "message"] == []
            await other.send("room", b"still here")
            assert await texts(events, 1) == ["still here"]
    await until(lambda: hub.state.topics["room"].streams == 0)


async def test_a_stalled_client_holds_up_nobody_and_is_told_what_it_lost(nursery):
    hub, big = await start_hub(nursery, history=HistoryConfig()), "x" * (1 << 20)
    await start_hub(nursery, beside=hub, history=HistoryConfig())
    async with hub.client() as client:
        async with client.open_events("room") as stalled, client.open_events("room") as events:
            for _ in range(40):
                await client.send("room", big.encode())
                assert await texts(events, 1) == [big]
            seen = 0
            while (event := await anext(stalled))["event"] != "lagged":
                seen += event["event"] == "message"
            assert event["count"] > 0
            assert len(await texts(stalled, 40 - seen - event["count"])) > 0


async def test_with_history_a_client_that_falls_behind_loses_no_message(nursery):
    hub, apart = await start_hub(nursery), await start_hub(nursery)
    lines = list(map(str, range(10_000)))
    async with hub.client() as client, client.open_events("room") as events:
        await apart.topic.join_peers([hub.member.contact])
        for line in lines:
            await apart.topic.broadcast(line.encode().ljust(2048))
        await until(lambda: len(hub.member.payloads) == len(lines))
        assert [text.strip() for text in await texts(events, len(lines))] == lines


async def test_a_read_that_times_out_leaves_the_stream_open(nursery):
    hub = await start_hub(nursery)
    async with hub.client() as client, client.open_events("room") as events:
        with trio.move_on_after(0.05):
            await texts(events, 1)
        await client.send("room", b"later")
        assert await texts(events, 1) == ["later"]


async def test_a_stream_starts_with_the_id_to_resume_from_and_head_starts_none(nursery):
    hub = await start_hub(nursery, name="team/dms/x")
    async with hub.client("write") as client:
        id = await client.send("team/dms/x", b"stored")
    async with aclosing(hub.state.topics["team/dms/x"].stream(None)) as stream:
        assert await anext(stream) == f": live\nid: {id}\n\n".encode()
    async with await hub.connect() as connection:
        head = "HEAD /topics/team%2Fdms%2Fx/events HTTP/1.1\r\nHost: a\r\n"
        await connection.send_all(f"{head}Authorization: Bearer read\r\n\r\n".encode())
        assert (await connection.receive_some()).startswith(b"HTTP/1.1 200")
        assert hub.state.topics["team/dms/x"].streams == 0


async def test_a_post_that_congestion_holds_back_is_streamed_once(nursery, monkeypatch):
    monkeypatch.setattr("rendezvous.hub._served_topic._STORE_SECONDS", 0.01)
    hub, drained = await start_hub(nursery), trio.Event()
    await start_hub(nursery, beside=hub)
    hub.member.swarm.spreader.obstacle = lambda scope: None if drained.is_set() else drained.wait
    async with hub.client() as client, client.open_events("room") as events:
        for text in (b"one", b"two"):
            await client.send("room", text)
        drained.set()
        assert await texts(events, 2) == ["one", "two"]
        await client.send("room", b"last")
        assert await texts(events, 1) == ["last"]


async def test_a_message_that_the_log_drops_before_its_event_is_streamed_once(nursery):
    hub = await start_hub(nursery)
    served = hub.state.topics["room"]
    async with hub.client() as client, client.open_events("room") as events:
        message = await served.post(b"one")
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(served._log, "has", lambda ids: set())
            served._take(message)
        await client.send("room", b"last")
        assert await texts(events, 2) == ["one", "last"]
