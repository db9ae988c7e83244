"""Names in any script, and those that look alike."""

import string

import pytest

from rendezvous import Config, ConfigError, DataDirectory, TrustConfig
from rendezvous._base import cbor
from rendezvous._base.ed25519 import KeyPair
from rendezvous.errors import UntrustedError
from rendezvous.identity.index import TrustIndex
from rendezvous.identity.names import skeleton
from rendezvous.identity.policy import Claims, Policy
from rendezvous.node import node_parts
from rendezvous.swarm.admission import Ticket, decode_ticket
from tests.support.lab import until

FIRST, SECOND = (KeyPair(bytes([n]) * 32).public for n in (1, 2))
CYRILLIC_BOB = "b\u043eb"


@pytest.mark.parametrize("name", ["Zoë", "李雷", "Дима", "प्रिया", "น้ำ", "مريم", "José.2@x-y_z"])
def test_a_name_may_be_in_any_script(name):
    assert Config(name=name).name == name
    ticket = Ticket(1, (), 0, Claims(name)).encode()
    assert decode_ticket(ticket).claims.name == name
    assert "name" not in cbor.decode(ticket)  # Release 0.1.0 would drop the link.


@pytest.mark.parametrize(
    "name",
    [
        *("", "-é", "é b", "é;b", "é\n", "\u0301a", "é" * 33, "a" + "\u0316" * 5, "\ud800"),
        *("bob\u200b", "bob\ufe0f", "bob\u3164", "\u202ebob", "bob\u034f"),
    ],
    ids=ascii,
)
def test_a_name_holds_nothing_hidden_and_nothing_that_a_shell_reads(name):
    with pytest.raises(ConfigError, match="name must be"):
        Config(name=name)


def test_an_accent_is_the_same_however_it_was_typed(tmp_path):
    assert Config(name="Zoe\u0308").name == "Zoë"
    (directory := DataDirectory(tmp_path)).add("Zoe\u0308", FIRST)
    assert len(directory.add("Zoë", SECOND).fingerprints) == 2
    directory.remove("Zoe\u0308")
    assert directory.entries() == []


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("bob", CYRILLIC_BOB),
        ("Zoë", "Zo\u0451"),
        ("Zoë", "\u0396oë"),
        ("Zoë", "Zoë\u0308"),
        ("scope", "\u0455\u0441\u043e\u0440\u0435"),
        ("tom", "\uff54\uff4f\uff4d"),
        ("Alice", "AIice"),
        ("amy", "arny"),
    ],
    ids=ascii,
)
def test_look_alikes_share_a_skeleton(one, other):
    assert skeleton(one) == skeleton(other)


def test_names_that_a_reader_tells_apart_do_not():
    names = ["Zoe", "Zoë", "Zoé", "zoë", "李雷", "李蕾", "Дима", "Дина"]
    assert len(set(map(skeleton, names))) == len(names)


def test_the_short_cut_for_ascii_agrees_with_the_table():
    text = string.ascii_letters + string.digits + "._@-"
    assert skeleton(text + "李") == skeleton(text) + skeleton("李")


def pinning(name):
    policy = Policy(TrustConfig(), TrustIndex(TrustConfig(), None, None), Claims())
    policy.admit(FIRST, Claims(name), b"room")
    return policy


@pytest.mark.parametrize(("pinned", "late"), [("bob", CYRILLIC_BOB), (CYRILLIC_BOB, "bob")])
async def test_a_look_alike_of_a_pinned_name_is_refused_and_not_shown(pinned, late):
    policy = pinning(pinned)
    with pytest.raises(UntrustedError, match="looks like"):
        policy.admit(SECOND, Claims(late), b"room")
    assert policy.is_anothers(late, SECOND)
    assert not policy.is_anothers(pinned, FIRST)


async def test_ascii_look_alikes_are_admitted_as_released_but_with_a_warning(caplog):
    policy = pinning("node1")
    assert policy.is_anothers("nodel", SECOND)
    assert policy.admit(SECOND, Claims("nodel"), b"room").name == "nodel"
    assert "nodel looks like node1" in caplog.text


async def test_a_name_in_any_script_is_pinned_and_listed(lab):
    bob, zoe = await lab.add(name="bob"), await lab.add(name="Zoë")
    await until(lambda: zoe.id in bob.topic.members)
    assert bob.topic.members[zoe.id].name == "Zoë"
    assert node_parts(bob.node).policy.index.entry_for(zoe.id).name == "Zoë"
