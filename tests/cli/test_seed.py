"""How a hub is verified, and what becomes of the keys in its list."""

import dataclasses
from contextlib import closing

import pytest

from rendezvous import Config, DataDirectory, JoinFailed, PeerEntry, TrustConfig
from rendezvous.cli.seed import open_client, seed_forever
from rendezvous.cli.settings import ClientConfig
from rendezvous.cli.trust import added_entries_of
from rendezvous.hub.client import fetch_peer_list
from rendezvous.identity.certificate import Certificate, TlsKey, spki_of
from rendezvous.identity.database import TrustDatabase
from rendezvous.identity.index import TrustIndex
from rendezvous.identity.verifier import Authorities, Pinned
from tests.support.hubs import start_hub
from tests.support.lab import LOOPBACK, start_member, until

KEY = "3b6a27bcceb6a42d62a3a8d02a6f0d73653215771de243a63ac048a18b59da29"


def pin_of(member):
    return f"SHA256:{member.parts.identity.certificate.spki.hex()}"


async def test_the_list_has_the_tls_key_of_each_neighbour_whichever_side_dialled(nursery):
    dialled = await start_hub(nursery, history=LOOPBACK.history)
    hub = await start_hub(nursery, history=LOOPBACK.history, beside=dialled)
    dialler = await start_member(nursery, dataclasses.replace(LOOPBACK, peers=[hub.member.contact]))
    await until(lambda: len(hub.topic.neighbors) == 2)
    async with hub.client() as client:
        listed = await fetch_peer_list(client, [pin_of(hub.member)])
    assert {peer.id: peer.key for peer in listed} == {
        member.id: spki_of(member.parts.identity.certificate.der)
        for member in (dialled.member, hub.member, dialler)
    }


async def test_a_seeded_dial_accepts_only_the_listed_tls_key(nursery):
    other = await start_hub(
        nursery,
        history=LOOPBACK.history,
        beside=(hub := await start_hub(nursery, history=LOOPBACK.history)),
    )
    await until(lambda: hub.topic.neighbors)
    hub.member.parts.policy.index.note_tls_key(
        other.member.id, TlsKey.of(Certificate.generate().der)
    )
    entry = PeerEntry(name="hub", fingerprints=[pin_of(hub.member)])
    we = await start_member(
        nursery, dataclasses.replace(LOOPBACK, trust=TrustConfig(peers=[entry]))
    )
    async with hub.client() as client:
        nursery.start_soon(seed_forever, client, we.node, [we.topic])
        await until(lambda: we.seen(JoinFailed) and hub.member.id in we.topic.neighbors)
    (failure,) = we.seen(JoinFailed)
    assert failure.peer == other.member.id and "not the pinned one" in failure.reason


@pytest.mark.parametrize("source", ["directory", "running node"])
async def test_a_learned_name_never_becomes_a_hubs_pin(tmp_path, monkeypatch, source):
    async def verifier():
        with closing(TrustDatabase(tmp_path)) as database:
            entries = TrustIndex(TrustConfig(), database, None).added_entries()
        if source == "directory":
            entries = added_entries_of(Config(data_dir=tmp_path))
        async with open_client(ClientConfig(url="https://localhost:9"), entries) as client:
            return client._connection.check.verifier

    monkeypatch.setenv("RENDEZVOUS_TOKEN", "token")
    with closing(TrustDatabase(tmp_path)) as database:
        await database.pin(PeerEntry(name="localhost", fingerprints=[KEY]))
    assert await verifier() == Authorities()
    DataDirectory(tmp_path).add("localhost", spki := "SHA256:" + "ab" * 32)
    assert await verifier() == Pinned(frozenset([spki]))
