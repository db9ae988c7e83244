import time

import pytest
import trio
from eth_keys import keys
from eth_utils import keccak

from rendezvous import HistoryConfig
from rendezvous.hub import HubError, Wallet
from tests.support.hubs import start_hub

ADMIN, MEMBER, STRANGER = (Wallet(bytes([number]) * 32) for number in (1, 2, 3))
KEY = keys.PrivateKey(b"\1" * 32)


PATH = f"/topics/room/dms/{MEMBER.address}/messages"


def signed(hub, *, age=0.0, node=None, method="POST", path=PATH):
    """As another program would, from the documented string and with eth-keys."""
    sent_ms, node = int((time.time() - age) * 1000) + 1, node or hub.peer_id
    lines = ["p2p-mes-v1", f"METHOD:{method}", f"PATH:{path}", "QUERY:", "BODY:text=hi%20there"]
    data = "\n".join([*lines, f"TS:{sent_ms}", f"NODE:{node}"]).encode()
    return {
        "X-User": KEY.public_key.to_checksum_address(),
        "X-Ts": str(sent_ms),
        "X-Node": node,
        "X-Sig": KEY.sign_msg_hash(keccak(data)).to_hex(),
    }


async def post(hub, headers, path=PATH, text="hi there"):
    return (await hub.call("POST", path, headers=headers, json={"text": text})).status_code


async def eventually(call):
    with trio.fail_after(30):
        while not await call():  # noqa: ASYNC110
            await trio.sleep(0.02)


async def is_refused(call):
    try:
        await call
    except HubError as error:
        assert error.status == 403
        return True
    return False


async def test_a_signed_request_counts_once_for_this_node_on_time_and_unaltered(nursery):
    hub, other = await start_hub(nursery, wallets=["*"]), await start_hub(nursery, wallets=["*"])
    good = signed(hub)
    other_v = good | {"X-Sig": good["X-Sig"][:-2] + f"{int(good['X-Sig'][-2:], 16) + 27:x}"}
    refused = [
        await post(hub, good, text="altered"),
        await post(hub, good, path=PATH.replace(MEMBER.address, STRANGER.address)),
        await post(hub, good, path=PATH + "?added=1"),
        await post(hub, good | {"X-Ts": str(int(good["X-Ts"]) + 1)}),
        await post(hub, good | {"X-User": MEMBER.address}),
        await post(hub, signed(hub, method="GET")),
        await post(hub, signed(hub, age=-35)),
        await post(other, good),
        await post(other, good | {"X-Node": other.peer_id}),
    ]
    late = await hub.call("POST", PATH, headers=signed(hub, age=31), json={"text": "hi there"})
    assert (refused, late.status_code) == ([401] * 9, 401) and "over 30 s" in late.text
    assert [await post(hub, each) for each in (good, good, other_v)] == [201, 401, 401]
    form = await hub.call("POST", PATH, headers=signed(hub), data={"text": "hi there"})
    assert form.status_code == 201
    async with hub.client(wallet=MEMBER) as client:
        chat = await client.read_direct("room", ADMIN.address)
    assert [(m["sender"], m["text"]) for m in chat] == [(ADMIN.address, "hi there")] * 2


async def test_a_restart_does_not_make_a_request_new(nursery, tmp_path):
    hub = await start_hub(nursery, wallets=["*"], data_dir=tmp_path)
    requests = [signed(hub), signed(hub, age=-20)]
    assert [await post(hub, each) for each in requests] == [201, 201]
    await hub.member.stop()
    hub = await start_hub(nursery, wallets=["*"], data_dir=tmp_path)
    assert [await post(hub, each) for each in requests] == [401, 401]
    async with hub.client(wallet=MEMBER) as other:
        assert await other.send_direct("room", ADMIN.address, "not held to the first one's date")


async def test_the_operator_says_who_may_use_the_hub(nursery):
    for options, status in (
        ({}, 403),
        ({"wallets": [MEMBER.address]}, 403),
        ({"wallets": [KEY.public_key.to_checksum_address()]}, 201),
        ({"wallets": ["*"], "history": HistoryConfig()}, 409),
    ):
        hub = await start_hub(nursery, **options)
        assert await post(hub, signed(hub)) == status
    assert await post(hub, signed(hub), text="x" * (1 << 16)) == 413


async def test_a_direct_chat_is_read_on_another_hub_by_its_two_members_alone(nursery):
    near = await start_hub(nursery, wallets=["*"])
    far = await start_hub(nursery, beside=near, wallets=["*"])
    async with (
        near.client(wallet=ADMIN) as writer,
        far.client(wallet=MEMBER) as reader,
        far.client(wallet=STRANGER) as stranger,
    ):
        id = await writer.send_direct("room", MEMBER.address, "<b>hi</b>")
        await eventually(lambda: reader.read_direct("room", ADMIN.address))
        (message,) = await reader.read_direct("room", ADMIN.address)
        assert (message["id"], message["text"]) == (id, "<b>hi</b>")
        assert await stranger.read_direct("room", ADMIN.address) == []
        assert [each async for each in stranger.history("room")] == []


async def test_a_removed_member_is_refused_on_every_node_and_on_one_that_comes_later(nursery):
    hubs = [await start_hub(nursery, wallets=["*"])]
    hubs.append(await start_hub(nursery, beside=hubs[0], wallets=["*"]))
    async with hubs[0].client(wallet=ADMIN) as admin, hubs[1].client(wallet=MEMBER) as member:

        async def is_member():
            return not await is_refused(member.read_group("room", chat))

        chat = await admin.create_group("room")
        assert not await is_member()
        await admin.add_member("room", chat, MEMBER.address)
        await eventually(is_member)
        await member.send_to_group("room", chat, "thanks")
        await eventually(lambda: admin.read_group("room", chat))
        with pytest.raises(HubError, match="403: that is not signed by the admin"):
            await member.add_member("room", chat, STRANGER.address)
        await admin.remove_member("room", chat, MEMBER.address)
        assert await admin.members("room", chat) == [ADMIN.address]
    hubs.append(await start_hub(nursery, beside=hubs[1], wallets=["*"]))
    for hub in hubs:
        async with hub.client(wallet=ADMIN) as admin, hub.client(wallet=MEMBER) as member:

            async def has_all(hub=hub):
                return hub.topic.statistics().history.messages == 3  # The Add is replaced.

            await eventually(has_all)
            assert [m["text"] for m in await admin.read_group("room", chat)] == ["thanks"]
            assert await is_refused(member.read_group("room", chat))
            assert await is_refused(member.members("room", chat))
            assert await is_refused(member.send_to_group("room", chat, "let me back"))


async def test_a_removal_that_a_later_add_overrules_is_not_called_done(nursery):
    hub = await start_hub(nursery, wallets=["*"])
    async with hub.client(wallet=ADMIN) as ahead, hub.client(wallet=ADMIN) as admin:
        chat = await admin.create_group("room")
        ahead._last_ms = int((time.time() + 20) * 1000)
        await ahead.add_member("room", "0x" + chat, MEMBER.address)
        with pytest.raises(HubError, match=r"409: .* later time_ms"):
            await admin.remove_member("room", chat, MEMBER.address)


async def test_many_groups_leave_room_for_a_removal(nursery):
    hub = await start_hub(
        nursery, wallets=["*"], history=HistoryConfig(retention=60, max_bytes=1 << 16)
    )
    async with hub.client(wallet=ADMIN) as admin, hub.client(wallet=MEMBER) as member:
        await admin.add_member("room", chat := await admin.create_group("room"), MEMBER.address)
        with pytest.raises(HubError, match=r"raise history\.max_bytes"):
            for _ in range(100):
                await member.create_group("room")
        await admin.remove_member("room", chat, MEMBER.address)
        assert await admin.members("room", chat) == [ADMIN.address]
