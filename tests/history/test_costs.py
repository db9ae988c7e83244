"""What one step costs must not grow with the log. Work is counted, not timed."""

from rendezvous.history import ranges
from rendezvous.history.shares import Owner, Shares
from rendezvous.messages.batch import sign_batch
from rendezvous.messages.kinds import Scope
from rendezvous.messages.numbering import Span, label_for, series_of
from tests.support.logs import KEYS, TOPIC, batch, open_log


def sqlite_steps(log, call):
    steps = []
    log._db.set_progress_handler(lambda: steps.append(1), 1)
    assert call()
    return len(steps)


def test_a_repair_from_the_log_does_not_read_all_of_its_authors_batches():
    run = series_of(KEYS.public, Scope.SWARM) + bytes(8)
    numbered = (sign_batch(KEYS, TOPIC, batch([n]), label_for(run, n)) for n in range(1000))
    log = open_log(batches=numbered)
    assert sqlite_steps(log, lambda: ranges.first_whole_batch(log, Span(run, 0, 1000))) < 500


def test_a_range_among_messages_of_one_position_is_found_without_reading_them_all():
    changes = (batch(range(n, n + 50), scope=Scope.GROUP_CHANGE) for n in range(0, 3000, 50))
    log = open_log(batches=changes)
    assert sqlite_steps(log, lambda: log.listing("7" + "f" * 15 + "80", 0)) < 1000


def test_choosing_who_goes_from_a_full_log_does_not_weigh_every_author():
    weighed = []

    class Author(bytes):
        def __hash__(self):
            weighed.append(self)
            return super().__hash__()

    shares = Shares(trusts=lambda author: True)
    owners = [Owner(Author(n.to_bytes(32)), n % 2 == 0) for n in range(2000)]
    for number, owner in enumerate(owners):
        shares.count(owner, 1 + number, lasts=False)
    for number in reversed(range(1900, 2000)):
        assert shares.first_to_go() == owners[number]
        shares.count(owners[number], -1 - number, lasts=False)
    assert len(weighed) < 20 * len(owners)
