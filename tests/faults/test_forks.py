"""A forked child holds nothing of its parent's node."""

import contextlib
import dataclasses
import os
import socket
from urllib.parse import urlsplit

import pytest
import trio

from tests.support.hubs import start_hub
from tests.support.lab import LOOPBACK, start_member, talk, until

pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork"),
    pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning"),
]


@contextlib.contextmanager
def idle_child():
    ours, theirs = socket.socketpair()
    with ours, theirs:
        if (pid := os.fork()) == 0:
            try:
                theirs.send(b"started")
                theirs.settimeout(60)
                theirs.recv(1)
            finally:
                os._exit(0)
        try:
            ours.recv(16)
            yield
        finally:
            ours.send(b"!")
            os.waitpid(pid, 0)


async def test_a_node_starts_again_on_its_port_and_directory_beside_a_child(nursery, tmp_path):
    config = dataclasses.replace(LOOPBACK, data_dir=tmp_path)
    first = await start_member(nursery, config)
    config = dataclasses.replace(config, listen=str(first.node.addrs[0]))
    with idle_child():
        with pytest.raises(Exception, match="another node is running"):
            await start_member(nursery, config)
        await first.stop()
        assert (await start_member(nursery, config)).id == first.id


async def test_links_work_beside_a_child_and_end_with_the_parent(nursery):
    one = await start_member(nursery, LOOPBACK)
    two = await start_member(nursery, dataclasses.replace(LOOPBACK, peers=[one.contact]))
    await until(lambda: one.topic.neighbors and two.topic.neighbors)
    with idle_child():
        await talk(one, two)
        two.parts.links._ways = lambda peer: []  # A redial would give its end away.
        await two.kill()
        await until(lambda: not one.topic.neighbors, LOOPBACK.links.dead_after / 2)


async def test_a_hub_frees_its_port_and_its_clients_beside_a_child(nursery):
    async with trio.open_nursery() as inner:
        hub = await start_hub(inner)
        client = await hub.connect()
        await client.send_all(b"HEAD /health HTTP/1.1\r\nHost: a\r\n\r\n")
        await client.receive_some()
        with contextlib.ExitStack() as stack:
            stack.enter_context(idle_child())
            await hub.member.stop()
            child = stack.pop_all()
    with child, trio.fail_after(10):
        async with client:
            assert await client.receive_some() == b""
        socket.create_server(("127.0.0.1", urlsplit(hub.url).port)).close()
