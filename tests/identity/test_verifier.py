"""Every cell of the verifier table, on real sockets with a test authority; and the peer list."""

import base64
import dataclasses
import json
import ssl

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from hypothesis import given
from hypothesis import strategies as st

from rendezvous import Address, JoinFailed, Peer, PeerEntry, TrustConfig
from rendezvous._base.ed25519 import KeyPair
from rendezvous.errors import UntrustedError
from rendezvous.hub import HubError, open_hub_client
from rendezvous.identity import Certificate
from rendezvous.identity.certificate import spki_of
from rendezvous.identity.entries import hash_fingerprint
from rendezvous.identity.index import TrustIndex
from rendezvous.identity.peer_list import (
    ListedPeer,
    sign_peer_list,
    verify_peer_list,
    without_conflicts,
)
from rendezvous.identity.verifier import Authorities, Pinned
from tests.support.authority import AUTHORITY, certificate_files, issue
from tests.support.hubs import start_hub
from tests.support.lab import LOOPBACK, start_member, until

SIGNED, MISNAMED = issue("localhost", AUTHORITY), issue("elsewhere.test", AUTHORITY)
SELF_SIGNED = Certificate.generate()
SELF_SPKI = spki_of(SELF_SIGNED.der)
KEY = KeyPair(bytes(32)).public


@pytest.mark.parametrize(
    ("certificate", "known", "verifier"),
    [
        (SIGNED, None, Authorities),
        (MISNAMED, None, None),
        (SELF_SIGNED, None, None),
        (SELF_SIGNED, [hash_fingerprint(SELF_SIGNED.der)], Pinned),
        (SELF_SIGNED, [hash_fingerprint(SELF_SPKI)], Pinned),
        (SIGNED, [hash_fingerprint(SELF_SIGNED.der)], None),
        (SIGNED, [f"ed25519:{KEY.hex()}"], None),
        (SIGNED, [], None),
    ],
    ids=range(8),
)
async def test_an_x509_server_is_pinned_if_known_and_needs_an_authority_if_not(
    nursery, tmp_path, certificate, known, verifier
):
    (ca_file := tmp_path / "ca.pem").write_bytes(AUTHORITY.certificate_pem())
    hub = await start_hub(nursery, **certificate_files(certificate, tmp_path))
    url = hub.url.replace("127.0.0.1", "localhost")
    async with open_hub_client(url, token="write", pins=known, ca_file=ca_file) as client:
        if verifier is None:
            with pytest.raises(HubError, match="not verified"):
                await client.send("room", b"hi")
        else:
            await client.send("room", b"hi")
            check = client._connection.check
            assert (type(check.verifier), check.spki) == (verifier, spki_of(certificate.der))
    assert hub.topic.statistics().messages_queued == (verifier is not None)


async def test_a_raw_key_must_be_known_and_match_and_no_authority_makes_a_server_a_peer(
    nursery, tmp_path, monkeypatch
):
    (tmp_path / "ca").write_bytes(AUTHORITY.certificate_pem())
    monkeypatch.setenv(ssl.get_default_verify_paths().openssl_cafile_env, str(tmp_path / "ca"))
    own = dataclasses.replace(LOOPBACK, **certificate_files(SIGNED, tmp_path))
    server, we = await start_member(nursery, own), await start_member(nursery, LOOPBACK)
    for count, id in enumerate((b"", KEY), 1):
        await we.topic.join_peers([Peer(id, server.node.addrs)])
        await until(lambda count=count: len(we.seen(JoinFailed)) == count)
    assert "no authority vouches for a raw key" in we.seen(JoinFailed)[0].reason
    assert not we.topic.neighbors
    await we.topic.join_peers([Peer(server.id, server.node.addrs, SIGNED.spki)])
    await until(lambda: we.topic.neighbors == {server.id})


NOW = 1_800_000_000
PEERS = [
    ListedPeer(Address("5.6.7.8", 1984)),
    ListedPeer(Address("1.2.3.4", 1984), spki_of(SIGNED.der), KEY),
]
LIST = sign_peer_list(SELF_SIGNED, PEERS, NOW)
PINS = [hash_fingerprint(SELF_SPKI)]


def test_the_list_is_sorted_leaves_out_unknown_keys_and_verifies_with_plain_ecdsa():
    document = json.loads(LIST)
    assert list(document) == ["node", "peers", "timestamp", "signature"]
    assert [list(peer) for peer in document["peers"]] == [["addr", "key", "id"], ["addr"]]
    signed = LIST[: LIST.index(b',"signature"')] + b"}"
    signature = base64.urlsafe_b64decode(document["signature"] + "==")
    SELF_SIGNED.key.public_key().verify(signature, signed, ec.ECDSA(hashes.SHA256()))
    assert verify_peer_list(LIST, NOW, pins=PINS) == PEERS[::-1]
    assert verify_peer_list(LIST, NOW + 60, sender_spki=SELF_SPKI) == PEERS[::-1]


@pytest.mark.parametrize(
    ("document", "now", "options", "complaint"),
    [
        (LIST, NOW + 301, {"pins": PINS}, "stale"),
        (LIST, NOW - 600, {"pins": PINS}, "stale"),
        (LIST, NOW, {}, "neither pinned"),
        (LIST, NOW, {"sender_spki": spki_of(SIGNED.der)}, "neither pinned"),
        (LIST.replace(b"5.6.7.8", b"6.6.6.6"), NOW, {"pins": PINS}, "signature is wrong"),
        (b"[" * 100_000, NOW, {"pins": PINS}, "malformed"),
    ],
    ids=range(6),
)
def test_a_stale_foreign_or_altered_list_is_refused(document, now, options, complaint):
    with pytest.raises(UntrustedError, match=complaint):
        verify_peer_list(document, now, **options)


@given(
    st.sampled_from(list(json.loads(LIST))),
    st.recursive(st.none() | st.floats() | st.text("ab="), st.lists, max_leaves=3),
)
def test_any_field_of_a_list_may_hold_anything(field, value):
    with pytest.raises(UntrustedError):
        verify_peer_list(json.dumps(json.loads(LIST) | {field: value}).encode(), NOW, pins=PINS)


def test_a_list_never_overwrites_a_pin():
    pinned = PeerEntry(name="hub", fingerprints=[KEY.hex(), *PINS])
    directory = TrustIndex(TrustConfig(peers=[pinned]), None, None)
    assert without_conflicts(verify_peer_list(LIST, NOW, pins=PINS), directory) == PEERS[:1]
    assert directory.entries() == [pinned]
