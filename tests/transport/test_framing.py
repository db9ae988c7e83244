"""Frames come out as they went in, however their bytes are cut."""

import itertools
import random

from hypothesis import given
from hypothesis import strategies as st

from rendezvous.transport.framing import CHUNK_BYTES, FrameReader, FrameWriter


@given(
    st.lists(st.integers(0, 5000), max_size=6),
    st.lists(st.tuples(st.integers(1, 3000), st.booleans()), min_size=1, max_size=5),
)
def test_frames_survive_any_cuts_and_any_delay_in_taking_them(sizes, cuts):
    frames = [random.Random(size).randbytes(size) for size in sizes]
    data, reader, got = b"".join(len(f).to_bytes(4) + f for f in frames), FrameReader(5000), []
    for size, is_taken in itertools.cycle(cuts):
        if not data:
            break
        reader.add(data[:size])
        data = data[size:]
        got += iter(reader.next_frame, None) if is_taken else ()
    assert [*got, *iter(reader.next_frame, None)] == frames


def test_a_frame_that_drips_is_kept_in_few_parts():
    reader = FrameReader(1 << 20)
    reader.add((1 << 20).to_bytes(4))
    for _ in range(10_000):
        assert reader.next_frame() is None
        reader.add(b"..")
    assert len(reader._parts) <= 20


async def test_a_long_frame_is_written_in_chunks():
    class Writer(FrameWriter):
        async def _write(self, data):
            writes.append(data)

    writer, writes, frames = Writer(), [], [b"a", random.Random(1).randbytes(1 << 20), b"z"]
    for frame in frames:
        writer.send(frame)
    await writer._flush()
    assert b"".join(writes) == b"".join(len(frame).to_bytes(4) + frame for frame in frames)
    assert max(map(len, writes)) <= 2 * CHUNK_BYTES
