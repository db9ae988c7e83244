"""Slow lines, freezes and blackouts, on real sockets and with the default settings.

The cases of all selected tests are played side by side, in about five minutes. To play only one:

    pytest -m namespaces tests/faults/test_real_links.py -k up_256k
"""

import pytest

from tests.support.link_cases import play_side_by_side

# The first test waits for every case.
pytestmark = [pytest.mark.namespaces, pytest.mark.timeout(900)]

MAX_LINE_RATIO = 1.15


def case(*names):
    return pytest.mark.parametrize("outcome", names, indirect=True)


@pytest.fixture(scope="module")
def played(request):
    items = [item for item in request.session.items if item.path == request.path]
    return play_side_by_side({item.callspec.params["outcome"] for item in items})


@pytest.fixture
def outcome(request, played):
    outcome = played[request.param].result()
    # A failing test shows this output.
    print(f"seconds: {outcome.seconds}, line bytes over payload: {outcome.line_ratio}")
    print(*outcome.dropped, *outcome.warnings, outcome.sockets, sep="\n")
    return outcome


def assert_nothing_is_lost(outcome, flushes):
    assert outcome.faults() == []
    assert outcome.missed == 0
    assert outcome.dropped == []
    assert outcome.flushes == flushes


def was_warned_on_leaving(outcome):
    return any("before we left" in warning for warning in outcome.warnings)


@case("freeze")
def test_a_member_that_is_frozen_for_18_s_under_400_messages_a_second_loses_none(outcome):
    assert_nothing_is_lost(outcome, flushes=[True])


@case("overload")
def test_a_slow_member_that_is_offered_too_much_gets_it_all_and_only_once(outcome):
    assert_nothing_is_lost(outcome, flushes=[True])
    assert outcome.line_ratio <= MAX_LINE_RATIO


@case("up_256k", "down_256k")
def test_one_large_message_crosses_a_slow_line_once(outcome):
    assert_nothing_is_lost(outcome, flushes=[True])
    assert outcome.line_ratio <= MAX_LINE_RATIO


@case("up_64k")
def test_a_large_message_from_a_very_slow_line_arrives(outcome):
    assert_nothing_is_lost(outcome, flushes=[True])


@case("blackout")
def test_what_is_sent_into_a_dead_line_arrives_later_and_flush_does_not_lie(outcome):
    assert_nothing_is_lost(outcome, flushes=[False, True])


@case("block_heard")
def test_a_program_that_blocks_and_then_broadcasts_and_leaves_is_heard(outcome):
    assert_nothing_is_lost(outcome, flushes=[])
    assert not was_warned_on_leaving(outcome)


@case("block_cut_off")
def test_a_program_that_blocks_and_then_cannot_be_heard_is_warned(outcome):
    assert not any(outcome.messages.values())
    assert outcome.dropped == []
    assert was_warned_on_leaving(outcome)


@case("catch_up")
def test_catch_up_goes_on_when_one_reply_takes_far_longer_than_10_s(outcome):
    assert_nothing_is_lost(outcome, flushes=[True])
    assert all(message["catch_up"] for message in outcome.messages["slow", "fast-1"])


@case("long_wait")
def test_a_message_that_waits_for_over_3_minutes_is_delivered(outcome):
    assert_nothing_is_lost(outcome, flushes=[True])
    assert max(outcome.delays()) > 180
    assert outcome.warnings == []


@case("one_slow")
def test_a_slow_member_does_not_delay_the_fast_ones(outcome):
    assert_nothing_is_lost(outcome, flushes=[True, True])
    # The slow member ends over 20 s behind. The bound is loose, and the benchmark has the p99.
    assert max(outcome.fast_delays()) < 3


@case("overtake")
def test_a_small_message_passes_another_authors_large_one(outcome):
    assert_nothing_is_lost(outcome, flushes=[True, True])
    assert max(outcome.small_delays()) <= 3
    assert outcome.line_ratio <= MAX_LINE_RATIO
