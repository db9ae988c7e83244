import subprocess
from contextlib import AsyncExitStack

import pytest
import trio

from rendezvous import Config
from rendezvous._base.ed25519 import KeyPair
from rendezvous.dht import MutableItem
from rendezvous.discovery import open_dht
from rendezvous.testing import open_local_dht
from tests.records.test_store import five_publish_and_a_sixth_holds_back, open_store
from tests.support.lab import start_member, until

pytestmark = [pytest.mark.interop, pytest.mark.timeout(func_only=True, timeout=150)]

KEYS = KeyPair(b"k" * 32)


@pytest.fixture
def mainline_config(rust_peer):
    command = [rust_peer, "dht-network", "12"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as network:
        yield Config(listen="127.0.0.1:0", dht_routers=[network.stdout.readline().decode().strip()])


async def exchange_items(rust_peer, config):
    router = config.dht_routers[0]
    async with open_dht(config) as ours:
        assert await ours.put(MutableItem.sign(KEYS, b"ours", 1, b"from python")) == 8
        command = [rust_peer, "dht-get", router, KEYS.public.hex(), "ours"]
        got = await trio.run_process(command, capture_stdout=True)
        assert got.stdout.splitlines() == [b"from python"] * 8
        await trio.run_process([rust_peer, "dht-put", router, KEYS.seed.hex(), "theirs", "rust"])
        assert [item.value async for item in ours.get(KEYS.public, b"theirs")] == [b"rust"]


async def test_the_crate_puts_to_and_gets_from_our_servers(rust_peer):
    async with open_local_dht(8) as local:
        await exchange_items(rust_peer, local.config())


async def test_we_put_to_and_get_from_the_crates_servers(rust_peer, mainline_config):
    await exchange_items(rust_peer, mainline_config)


async def test_slots_are_shared_out_on_nodes_where_an_equal_seq_overwrites(mainline_config):
    async with AsyncExitStack() as stack:
        await five_publish_and_a_sixth_holds_back(lambda: open_store(stack, mainline_config))


async def test_peers_meet_through_the_crates_servers(mainline_config, nursery):
    one, two = [await start_member(nursery, mainline_config) for _ in range(2)]
    await until(lambda: one.topic.neighbors == {two.id})
