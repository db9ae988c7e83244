import hashlib

import pytest
import trio

from rendezvous import Address, Config
from rendezvous._base.ed25519 import KeyPair
from rendezvous.dht import MutableItem
from rendezvous.discovery import open_dht
from rendezvous.testing import open_local_dht
from tests.support.libtorrent_dht import start_session, wait_for_alert, wait_for_contacts

libtorrent = pytest.importorskip("libtorrent")

KEYS = KeyPair(b"k" * 32)


def libtorrent_put(session, salt, value):
    expanded = bytearray(hashlib.sha512(KEYS.seed).digest())
    expanded[0] &= 248
    expanded[31] = expanded[31] & 63 | 64
    session.dht_put_mutable_item(bytes(expanded), KEYS.public, value, salt)
    return wait_for_alert(session, lambda alert: getattr(alert, "num_success", None))


def libtorrent_get(session, salt):
    def value(alert):
        is_item = isinstance(alert, libtorrent.dht_mutable_item_alert) and alert.seq
        return alert.item if is_item else None

    session.dht_get_mutable_item(KEYS.public, salt)
    return wait_for_alert(session, value)


def joined(router):
    session, _ = start_session()
    session.add_dht_node(tuple(Address.parse(router)))
    wait_for_contacts(session, 1)
    return session


async def test_libtorrent_puts_to_and_gets_from_our_servers():
    async with open_local_dht(8) as local, open_dht(local.config()) as ours:
        await ours.put(MutableItem.sign(KEYS, b"ours", 7, b"from python"))
        session = await trio.to_thread.run_sync(joined, local.routers[0])
        assert await trio.to_thread.run_sync(libtorrent_get, session, b"ours") == b"from python"
        assert await trio.to_thread.run_sync(libtorrent_put, session, b"theirs", b"from c++") >= 7
        search = ours.get(KEYS.public, b"theirs")
        assert [item.value async for item in search] == [b"from c++"]
        assert search.holders.total() >= 6


async def test_we_put_to_and_get_from_libtorrent(libtorrent_dht):
    session = libtorrent_dht.sessions[-1]
    async with open_dht(Config(listen="127.0.0.1:0", dht_routers=[libtorrent_dht.router])) as ours:
        assert await ours.put(MutableItem.sign(KEYS, b"ours", 7, bytes(996))) == 8
        assert await trio.to_thread.run_sync(libtorrent_get, session, b"ours") == bytes(996)
        await trio.to_thread.run_sync(libtorrent_put, session, b"theirs", b"from c++")
        assert [item.value async for item in ours.get(KEYS.public, b"theirs")] == [b"from c++"]
        assert ours.external_host == "127.0.0.1"
