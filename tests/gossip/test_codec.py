import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rendezvous._base.ed25519 import KeyPair
from rendezvous.errors import ProtocolError
from rendezvous.gossip import codec
from rendezvous.gossip import messages as m

HI = m.Gossip.of(b"hi", 0)
KEYS = [KeyPair(bytes([n]) * 32).public for n in range(4)]


@pytest.mark.parametrize(
    ("message", "body"),
    [
        (m.Join(bytes.fromhex("00 01 00 7f000001 d122")), "0000 01 09 00 01 00 7f000001 d122"),
        (m.Neighbor(False, None), "0004 01 00"),
        (m.Disconnect(True), "0005 01 00"),
        (m.Prune(), "0101"),
        (HI, f"0100 {HI.id.hex()} 02 6869 00 00"),
    ],
)
def test_iroh_gossips_frames(message, body):
    assert codec.encode(message) == bytes.fromhex(body)
    assert codec.decode(bytes.fromhex(body) + b"ignored") == message


u16 = st.integers(0, 0xFFFF)
ids = st.binary(min_size=32, max_size=32)
data = st.none() | st.binary(max_size=200)
peer = st.builds(m.PeerInfo, st.sampled_from(KEYS), data)
peers = st.lists(peer, max_size=8).map(tuple)
any_message = st.one_of(
    st.builds(m.Join, data),
    st.builds(m.ForwardJoin, peer, u16),
    st.builds(m.Shuffle, st.sampled_from(KEYS), peers, u16),
    st.builds(m.ShuffleReply, peers),
    st.builds(m.Neighbor, st.booleans(), data),
    st.builds(m.Disconnect, st.booleans()),
    st.builds(m.Gossip, ids, st.binary(max_size=300), st.none() | u16),
    st.builds(m.Graft, st.none() | ids, u16),
    st.builds(m.IHave, st.lists(st.tuples(ids, u16), max_size=5).map(tuple)),
)


@given(any_message, st.data())
def test_every_message_survives_and_none_can_be_cut_short(message, draw):
    body = codec.encode(message)
    assert codec.decode(body) == message
    with pytest.raises(ProtocolError):
        codec.decode(body[: draw.draw(st.integers(0, len(body) - 1))])


@given(st.integers(0, 1), st.integers(0, 6), st.binary(max_size=120))
def test_any_bytes_decode_or_are_refused(family, kind, rest):
    with contextlib.suppress(ProtocolError):
        message = codec.decode(bytes([family, kind]) + rest)
        assert codec.decode(codec.encode(message)) == message


@pytest.mark.parametrize("body", ["0005 02 00", "0102 00 ffff04", f"0001 {'ff' * 32} 00 00"])
def test_a_bad_flag_a_wide_round_and_a_false_key_are_refused(body):
    with pytest.raises(ProtocolError):
        codec.decode(bytes.fromhex(body))


def test_the_largest_frames_fit_a_rust_peer():
    entries = ((bytes(32), 0xFFFF),) * codec.MAX_IHAVE_ENTRIES
    infos = (m.PeerInfo(KEYS[0], bytes(codec.MAX_PEER_DATA_BYTES)),) * codec.MAX_PEERS
    for message in (m.IHave(entries), m.Shuffle(KEYS[0], infos, 6), m.Gossip.of(bytes(4057), 127)):
        assert len(codec.encode(message)) <= 4095
