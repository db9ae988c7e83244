from blake3 import blake3
from hypothesis import given
from hypothesis import strategies as st

from rendezvous.messages.stamps import HybridClock, message_id, stamp_seconds


@given(st.lists(st.floats(1e9, 2e9), min_size=2))
def test_stamps_grow_whatever_the_wall_clock_does(readings):
    clock = HybridClock(iter(readings).__next__, 120)
    stamps = [clock.stamp() for _ in readings]
    assert stamps == sorted(set(stamps))


def test_a_stamp_is_milliseconds_then_a_counter():
    clock = HybridClock(lambda: 1000.5, 120)
    assert [clock.stamp(), clock.stamp()] == [1_000_500 << 16, (1_000_500 << 16) + 1]
    assert stamp_seconds(clock.stamp()) == 1000.5


def test_a_peers_stamp_moves_the_clock_unless_it_is_too_far_ahead():
    clock = HybridClock(lambda: 1000, 120)
    assert (clock.accepts(1_121_000 << 16), clock.accepts(1_241_000 << 16)) == (True, False)
    clock.follow(1_121_000 << 16)
    assert clock.stamp() == 1_000_000 << 16
    clock.follow(1_090_000 << 16)
    assert clock.stamp() == (1_090_000 << 16) + 1


def test_a_message_id_hashes_chat_sender_stamp_and_text():
    expected = blake3(b"chat" + b"sender" + b"\0\0\0\0\0\0\1\2" + b"text").digest()
    assert message_id(b"chat", b"sender", 0x0102, b"text") == expected
