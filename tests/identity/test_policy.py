"""The trust rules with no node around them."""

import itertools

import pytest

from rendezvous import PeerEntry, TrustConfig
from rendezvous._base.ed25519 import KeyPair
from rendezvous.identity import policy as policy_module
from rendezvous.identity.index import TrustIndex
from rendezvous.identity.policy import MAX_ROTATIONS, Claims, Policy
from rendezvous.identity.succession import Succession

OLD, NEW = KeyPair(b"o" * 32), KeyPair(b"n" * 32)


def trusting_bob(**settings):
    config = TrustConfig(peers=[PeerEntry(name="bob", fingerprints=[OLD.public.hex()])], **settings)
    return Policy(config, TrustIndex(config, None, None), Claims())


@pytest.mark.parametrize("unsigned", [slice(0, 64), slice(64, 128)], ids=["by old", "by new"])
def test_a_succession_needs_the_signatures_of_both_keys(unsigned):
    good, policy = Succession.sign(OLD, NEW), trusting_bob()
    signatures = bytearray(good.signatures)
    signatures[unsigned] = bytes(64)
    assert policy.learn([good._replace(signatures=bytes(signatures))]) == ()
    assert policy.index.entry_for(NEW.public) is None
    assert policy.learn([good]) == (good,)
    assert policy.index.entry_for(NEW.public).name == "bob"


def test_a_retired_keys_messages_are_no_longer_delivered():
    policy = trusting_bob()
    assert policy.delivers(OLD.public)
    policy.learn([Succession.sign(OLD, NEW)])
    assert (policy.delivers(OLD.public), policy.delivers(NEW.public)) == (False, True)


async def test_a_name_is_followed_through_a_bounded_number_of_rotations(caplog):
    keys = [OLD, *(KeyPair(number.to_bytes(32)) for number in range(MAX_ROTATIONS + 1))]
    chain, policy = [Succession.sign(*pair) for pair in itertools.pairwise(keys)], trusting_bob()
    assert policy.follow(chain) == tuple(chain[:-1])
    assert policy.index.entry_for(keys[-1].public) is None
    assert "too many rotations" in caplog.text


async def test_a_full_store_still_admits_but_pins_no_more(monkeypatch, caplog):
    monkeypatch.setattr(policy_module, "MAX_LEARNED", 3)
    policy = trusting_bob()
    for number in range(4):
        policy.admit(KeyPair(number.to_bytes(32)).public, Claims(f"peer-{number}"), b"room")
    assert [entry.name for entry in policy.index.entries()] == ["bob", "peer-0", "peer-1"]
    assert "the trust store is full" in caplog.text
