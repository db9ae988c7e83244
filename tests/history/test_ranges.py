"""Finding a run's messages in the log by their numbers."""

from rendezvous.history.ranges import count_held, first_whole_batch
from rendezvous.messages.batch import sign_batch
from rendezvous.messages.kinds import Scope
from rendezvous.messages.numbering import Span, label_for, series_of
from tests.support.logs import KEYS, TOPIC, batch, open_log

RUN = series_of(KEYS.public, Scope.SWARM) + bytes(8)


def numbered(first, end, **options):
    return sign_batch(KEYS, TOPIC, batch(range(first, end), **options), label_for(RUN, first))


def part_of(whole, start, stop):
    return whole._replace(messages=whole.messages[start:stop])


def test_a_batch_that_came_in_parts_is_served_only_once_it_is_whole():
    early, late = numbered(0, 4), numbered(4, 6)
    log = open_log(batches=[part_of(early, 0, 2), late])
    assert first_whole_batch(log, Span(RUN, 1, 6)).span == (RUN, 4, 6)
    assert count_held(log, Span(RUN, 1, 5)) == 2
    log.add(part_of(early, 2, 4), trusted=True)
    assert first_whole_batch(log, Span(RUN, 1, 6)).messages == early.messages


def test_one_that_is_too_large_as_a_whole_is_never_served():
    whole = numbered(0, 2, size=600_000)
    log = open_log(batches=[part_of(whole, 0, 1), part_of(whole, 1, 2)])
    assert (first_whole_batch(log, Span(RUN, 0, 2)), log.count) == (None, 2)
