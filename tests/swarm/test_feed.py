"""The bounds of a feed, beside a plain list."""

from hypothesis import given
from hypothesis import strategies as st

from rendezvous.swarm.feed import Feed

ITEMS, BYTES = 8, 100


@given(st.lists(st.tuples(st.integers(0, 10), st.integers(0, 110)), max_size=20))
def test_a_feed_keeps_the_latest_items_within_both_bounds(groups):
    feed, offsets, total = Feed(ITEMS, BYTES, lambda count: ("lost", count)), [], 0
    reader = feed.reader()
    for count, size in groups:
        feed.extend(range(len(offsets), len(offsets) + count), size)
        offsets += [total] * count
        total += size if count else 0
    kept = [item for item, offset in enumerate(offsets) if total - offset <= BYTES][-ITEMS:]
    assert len(feed.groups) <= len(kept)
    if lost := len(offsets) - len(kept):
        assert reader.take() == ("lost", lost)
    for item in kept:
        share = max((len(offsets) - item) / ITEMS, (total - offsets[item]) / BYTES)
        assert (reader.backlog(), reader.take()) == (share, item)
    assert reader.backlog() == 0
