"""What no later release may break. Add to these files, and never take from them.

`version-1` holds one sample of each format of release 0.1.0, and each later format has a folder
of its own. Their keys and secrets guard nothing.
"""

import json
import shutil
from contextlib import closing
from pathlib import Path

import pytest

import rendezvous
from rendezvous import sim
from rendezvous.chat.chats import Chats
from rendezvous.cli.settings import load_settings, read_secrets
from rendezvous.dht.saved import load_contacts
from rendezvous.history.files import ClockFile
from rendezvous.hub import Wallet
from rendezvous.hub._replays import load_marks
from rendezvous.identity.database import TrustDatabase
from rendezvous.identity.entries import hash_token
from rendezvous.invitation import Invitation, read_invitation
from rendezvous.messages.group_change import group_chat_id
from rendezvous.node import node_parts
from rendezvous.sim.trace import read_header
from rendezvous.swarm.remembered import decode_members
from tests.support.commands import run
from tests.support.logs import open_log

from .surface import surface

HERE = Path(__file__).parent
ID = "0fe9a2ff4f3430ff328f2bed66bbb1280fa8708184b65cc1eb4bcea5444af985"
WORKER = "ed25519:3b6a27bcceb6a42d62a3a8d02a6f0d73653215771de243a63ac048a18b59da29"
TOKEN = "rvt_cee57f070025207775aa42c9615ef378f5985625716d2efb74a2ebcc67ca2d01"


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(HERE / "version-1", tmp_path / "copy")


def test_the_public_surface_is_the_promised_one():
    promised, present = set((HERE / "surface.txt").read_text().splitlines()), set(surface())
    # An argument that was required may become optional.
    broken = {line for line in promised - present if line.removesuffix(" required") not in present}
    assert not broken, "these were promised"
    assert not present - promised, "list these in surface.txt, or make them private"


def test_the_keys_open(stored):
    assert json.loads(run("id", "--config", stored / "config.toml", "--json").stdout) == {
        "event": "identity",
        "id": ID,
        "fingerprint": "SHA256:575b78697872e3f9f083d6278e49b28159f78c04baaea9c38e600b55f51cc9fd",
        "spki": "SHA256:bf51535778f81cb6f6bb0f63c6caff3d32a1830ec36f78020eea18d6596021a3",
        "peer_id": "12D3KooWAtUuxAMGQvUw34zR5d2tu9qMiRUnQUU5pYzxTNwge7wz",
    }


def test_the_trust_store_opens(stored):
    with closing(TrustDatabase(stored / "data")) as database:
        state = database.state()
    assert state.entries == (
        rendezvous.PeerEntry(name="reader", scopes=["read"], token_hash=hash_token(TOKEN)),
        rendezvous.PeerEntry(
            name="worker", fingerprints=[WORKER], scopes=["write"], resources=["room"]
        ),
    )
    assert state.blocked == {"SHA256:" + "ab" * 32}
    assert [(a.hex()[:4], b.hex()[:4]) for a, b in state.successors.items()] == [("c86d", "014e")]
    assert state.learned == set()


def test_the_trust_store_of_version_2_opens(tmp_path):
    directory = rendezvous.DataDirectory(shutil.copytree(HERE / "trust-2", tmp_path / "copy"))
    assert [(e.entry.name, e.entry.fingerprints, e.learned) for e in directory.entries()] == [
        ("guest", (f"ed25519:{ID}",), (f"ed25519:{ID}",)),
        ("reader", (), ()),
        ("worker", (WORKER,), ()),
    ]
    assert directory.entries()[1].entry.token_hash == hash_token(TOKEN)
    assert (directory.blocked(), len(directory.retired())) == (["SHA256:" + "ab" * 32], 1)
    assert directory.block("SHA256:" + "cd" * 32)[f"ed25519:{ID}"] == "guest"


async def test_the_configuration_opens_and_leads_to_the_history(stored):
    settings = load_settings(stored / "config.toml")
    (chosen,) = settings.topics
    assert (settings.hub.listen, settings.log.format) == ("127.0.0.1:0", "json")
    assert (chosen.config.trust.mode, chosen.config.publisher.base_interval) == ("strict", 90)
    secret, admin = read_secrets(chosen, None, None).current, Wallet(b"w" * 32).address_bytes
    async with (
        rendezvous.open_node(settings.config) as node,
        node.open_topic(chosen.name, secret=secret, config=chosen.config) as topic,
    ):
        kept = [(message.payload, str(message.author)) async for message in topic.history()]
        assert kept == [(b"first", ID), (b"", ID), (b"\xff", ID)]
        assert (await Chats(topic).group(group_chat_id(admin, bytes(16)))).admin == admin
        assert [link.is_authentic() for link in node_parts(node).policy.claims.successions] == [
            True
        ]


def test_the_small_files_open(stored):
    data, router = stored / "data", rendezvous.Address("127.0.0.1", 6881)
    assert ClockFile(data / "clock.json").load() == 117819388402270208
    assert load_marks(data / "hub-clock.json") == (1797781000000, {})
    assert load_contacts(data / "dht-contacts.json", [router]) == [("127.0.0.1", 7000)]


def test_the_marks_of_single_wallets_open():
    marks = load_marks(HERE / "hub-clock-2" / "hub-clock.json")
    assert marks == (1797781000000, {"0x" + "ab" * 20: 1797781026000})


def test_a_log_of_version_2_opens(tmp_path):
    with closing(open_log(Path(shutil.copy(HERE / "history-2/log.db", tmp_path)))) as log:
        ((message, is_trusted),) = log.page((0, b""))
        assert (message.payload, is_trusted, log.unread()) == (
            (1).to_bytes(8),
            True,
            [message.id],
        )
        assert (len(log.lasting()), list(log.floors.values())) == (1, [message.stamp + 2])


def test_the_remembered_members_open():
    (sample,) = (HERE / "members-1").iterdir()
    peer = rendezvous.Peer.parse(f"{ID}@127.0.0.1:4000")
    assert decode_members(sample.read_bytes()) == (["127.0.0.1:6881"], [(peer, 1797850000)])


def test_a_trace_opens_and_its_scenario_plays(stored):
    header = read_header(stored / "cold-start.trace")
    scenario = sim.parse_scenario(header.scenario, header.name)
    assert sim.run(scenario, seed=header.seed, profile=header.profile).passed


def test_the_invitation_opens():
    assert read_invitation((HERE / "invitation-1" / "room.txt").read_text()) == Invitation(
        "room", "0f" * 32, ("127.0.0.1:6881",), "https://relay.example", hidden=True
    )
