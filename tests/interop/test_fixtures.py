"""What the Rust crates produced. To make it again: python -m tests.interop.build"""

import json
import re
from pathlib import Path

from hypothesis import given
from hypothesis import strategies as st

from rendezvous import Address, Peer, State
from rendezvous._base.ed25519 import KeyPair
from rendezvous.dht import MAX_SEQ, MutableItem
from rendezvous.discovery import open_dht
from rendezvous.gossip import codec
from rendezvous.gossip.messages import Gossip, content_id
from rendezvous.interop.routes import decode_route, encode_route
from rendezvous.peers import IrohRoute
from rendezvous.records import RecordContent
from rendezvous.records.keys import TopicKeys
from rendezvous.records.record import verify_record
from rendezvous.records.sealing import open_value
from tests.support.lab import start_member, until

FIXTURES = json.loads(Path(__file__).with_name("fixtures.json").read_text())
MINUTE = 29500000


def check_record(value):
    topic = TopicKeys("my-topic", "my-secret")
    signed = open_value(bytes.fromhex(value), topic.minute_secret(MINUTE))
    assert verify_record(signed, topic.topic_hash, MINUTE) == RecordContent(
        Peer(KeyPair(b"\1" * 32).public, interop=True),
        (Peer(b"\2" * 32, interop=True),),
        (b"\3" * 32,),
    )


def check_frames(frames):
    kinds = set()
    for body, description in frames.items():
        message = codec.decode(bytes.fromhex(body))
        assert codec.encode(message).hex() == body
        assert type(message).__name__ == re.match(r"\w+\((\w+)", description)[1]
        assert not isinstance(message, Gossip) or message.id == content_id(message.content)
        if "priority" in description:
            assert message.high_priority == ("High" in description)
        kinds.add(type(message))
    assert len(kinds) == 10


def test_we_open_a_rust_record():
    check_record(FIXTURES["record"])


def test_every_kind_of_rust_frame_decodes_and_encodes_to_the_same_bytes():
    check_frames(FIXTURES["frames"])


def test_peer_data_is_iroh_gossips():
    route = IrohRoute((Address("127.0.0.1", 4433),))
    assert encode_route(route) == bytes.fromhex("00 01 00 7f000001 d122")
    full = IrohRoute((Address("10.0.0.1", 1), Address("::1", 65535)), "https://relay.example/")
    assert decode_route(encode_route(full)) == full


@given(st.binary(max_size=40))
def test_any_peer_data_gives_a_route(data):
    assert all(address.port for address in decode_route(data).addrs)


async def test_an_ordinary_node_that_finds_a_rust_record_says_so(lab):
    host = lab.world.add_host(clock_offset=MINUTE * 60 - lab.world.epoch)
    keys, salt = TopicKeys("my-topic", "my-secret").slot(MINUTE, 0)
    async with open_dht(lab.config(), lab.world.add_host().environment) as dht:
        await dht.put(MutableItem.sign(keys, salt, MAX_SEQ, bytes.fromhex(FIXTURES["record"])))
    member = await start_member(
        lab.nursery, lab.config(), host.environment, "my-secret", "my-topic"
    )
    await until(lambda: member.topic.status.state is State.PEERS_UNREACHABLE)
    assert "distributed-topic-tracker" in member.topic.status.detail
    assert "--interop" in member.topic.status.detail
