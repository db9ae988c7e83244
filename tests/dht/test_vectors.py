"""The examples published in BEP 42 and BEP 44."""

import dataclasses
from random import Random

import pytest

from rendezvous.dht import MutableItem, node_id
from rendezvous.dht.items import immutable_target

BEP_42 = [
    ("124.31.75.21", "5fbfbff10c5d6a4ec8a88e4c6ab4c28b95eee401"),
    ("21.75.31.124", "5a3ce9c14e7a08645677bbd1cfe7d8f956d53256"),
    ("65.23.51.170", "a5d43220bc8f112a3d426c84764f8c2a1150e616"),
    ("84.124.73.14", "1b0321dd1bb1fe518101ceef99462b947a01ff41"),
    ("43.213.53.83", "e56f6cbf5b7c4be0237986d5243b87aa6d51305a"),
]
BEP_44_KEY = "77ff84905a91936367c01360803104f92432fcd904a43511876df5cdf3e7e548"
BEP_44 = [
    (
        b"",
        "4a533d47ec9c7d95b1ad75f576cffc641853b750",
        "305ac8aeb6c9c151fa120f120ea2cfb923564e11552d06a5d856091e5e853cff"
        "1260d3f39e4999684aa92eb73ffd136e6f4f3ecbfda0ce53a1608ecd7ae21f01",
    ),
    (
        b"foobar",
        "411eba73b6f087ca51a3795d9c8c938d365e32c1",
        "6834284b6b24c3204eb2fea824d82f88883a3d95e8b4a21b8c0ded553d17d17d"
        "df9a8a7104b1258f30bed3787e6cb896fca78c58f8e03b5f18f14951a87d9a08",
    ),
]


@pytest.mark.parametrize(("host", "id"), BEP_42)
def test_an_id_is_valid_at_its_own_address_only(host, id):
    assert node_id.is_valid(bytes.fromhex(id), host)
    assert not node_id.is_valid(bytes.fromhex(id), "99.1.2.3")
    assert node_id.is_valid(node_id.id_for(host, Random(1)), host)


def test_any_id_is_valid_on_a_local_network():
    assert all(node_id.is_valid(bytes(20), host) for host in ("127.0.0.1", "10.1.2.3", "::1"))


@pytest.mark.parametrize(("salt", "target", "signature"), BEP_44)
def test_mutable_items(salt, target, signature):
    item = MutableItem(
        bytes.fromhex(BEP_44_KEY), salt, 1, b"Hello World!", bytes.fromhex(signature)
    )
    assert item.target.hex() == target
    assert item.is_authentic()
    assert not dataclasses.replace(item, seq=2).is_authentic()


def test_immutable_item():
    assert immutable_target(b"Hello World!").hex() == "e5f96f6f38320f0f33959cb4d3d656452117aadb"
