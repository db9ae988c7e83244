import functools
import signal
import subprocess
import sys
from contextlib import closing, suppress
from pathlib import Path

import pytest
from blake3 import blake3
from hypothesis import given
from hypothesis import strategies as st

from rendezvous._base.database import DatabaseError
from rendezvous.errors import ProtocolError
from rendezvous.history import released_sync, sync
from rendezvous.history.merkle import MerkleTree
from rendezvous.history.row_index import RowIndex
from rendezvous.messages.kinds import Scope
from tests.support import logs
from tests.support.logs import batch, open_log, pull

ids = st.lists(
    st.binary(min_size=32, max_size=32).map(lambda id: b"\7" + id[1:]), unique=True, max_size=12
)


def root(*changes):
    tree = MerkleTree()
    for change in changes:
        tree.toggle(change)
        tree.root()
    return tree.root()


@given(ids, st.randoms(use_true_random=False), st.integers(0, 12))
def test_the_tree_depends_only_on_the_set_of_ids(ids, random, cut):
    shuffled, passing = random.sample(ids, len(ids)), [b"\xee" * 32]
    assert root(shuffled[:cut], passing, shuffled[cut:], passing) == root(ids) != root(ids, passing)


def test_the_tree_is_xor_leaves_under_blake3_nodes():
    one, two = b"\0\1" + b"\x0f" * 30, b"\0\1" + b"\xff" * 30
    first = blake3(bytes(32) + bytes(2) + b"\xf0" * 30 + bytes(254 * 32)).digest()
    assert root([one, two]) == blake3(first + blake3(bytes(8192)).digest() * 255).digest()


@given(st.lists(st.lists(st.integers(0, 20), min_size=1, max_size=4), max_size=8))
def test_a_repeated_message_does_not_cancel_itself_out(groups):
    once = {number for group in groups for number in group}
    log = open_log(batches=map(batch, groups))
    assert log.count == len(once)
    assert log.trees.at(0).root() == root([batch([n]).messages[0].id for n in once])


@given(st.lists(st.lists(st.sampled_from(b"\0\1"), min_size=6, max_size=6).map(bytes), min_size=1))
def test_the_row_index_names_the_rows_whose_ids_start_alike(ids):
    index = RowIndex()
    index.add(enumerate(ids))
    index.remove(0, ids[0])
    left = list(enumerate(ids))[1:]
    for id in ids:
        assert index.candidates(id) == [row for row, other in left if other[:5] == id[:5]]
    assert index.under(0, {1}) == [row for row, id in left if id[:2] == b"\0\1"]


both_protocols = pytest.mark.parametrize("protocol", [sync, released_sync])


@both_protocols
async def test_only_the_difference_is_fetched_and_equal_logs_take_one_round_trip(protocol):
    pull = functools.partial(logs.pull, protocol=protocol)
    common = [batch(range(start, start + 64)) for start in range(0, 3200, 64)]
    extra = batch(range(9000, 9064))
    ours = open_log(batches=[*common, extra._replace(messages=extra.messages[3:]), batch([7777])])
    theirs = open_log(batches=[*common, extra])
    stored, _, size = await pull(ours, theirs)
    assert (stored, size < 10_000) == (3, True)
    assert (await pull(theirs, ours))[0] == 1
    assert (await pull(ours, theirs))[:2] == (0, 1)


@both_protocols
async def test_different_retentions_settle_and_membership_outlives_both(protocol):
    pull = functools.partial(logs.pull, protocol=protocol)
    old = [batch([1], age=5000), batch([2], age=9_000_000, scope=Scope.GROUP_CHANGE)]
    long, short = (
        open_log(batches=[*old, batch([3])]),
        open_log(batches=[batch([4])], retention=3600),
    )
    assert [(await pull(*pair))[0] for pair in ((short, long), (long, short))] == [2, 1]
    assert [(await pull(*pair))[:2] for pair in ((short, long), (long, short))] == [(0, 1)] * 2


async def test_what_was_dropped_for_size_is_not_fetched_again_even_after_a_restart(tmp_path):
    batches = [batch([number], size=4000) for number in range(100)]
    with closing(open_log(tmp_path / "log", batches, max_bytes=100_000)) as small:
        while small.trim():
            pass
        assert 10 < small.count < 25 and small.size_bytes <= 100_000
        state = small.size_bytes, logs.root(small)
    with closing(open_log(tmp_path / "log")) as small:
        assert (small.size_bytes, logs.root(small)) == state
        large, settled = open_log(batches=batches), {}
        stored, _, size = await pull(small, large, settled=settled)
        assert (stored, size < 4000) == (0, True)
        assert (await pull(small, large, settled=settled))[:2] == (0, 1)


@pytest.mark.parametrize("field", ["stamp", "payload", "scope"])
async def test_a_relay_that_alters_a_stamp_or_anything_else_is_caught(field):
    def tamper(reply):
        for item in reply.get("batches", []):
            ((stamp, payload),) = item[3]
            item[3] = [(stamp + (field == "stamp"), payload + b"!" * (field == "payload"))]
            item[1] = 2 * (field == "scope")
        return reply

    with pytest.raises(ProtocolError):
        await pull(ours := open_log(), open_log(batches=[batch([1])]), tamper)
    assert ours.count == 0


anything = st.recursive(st.integers() | st.binary(max_size=70), st.lists, max_leaves=4)


keys = st.sampled_from(["since", "root", "leaves", "ids", "ranges", "floors"])


@both_protocols
@given(asked=st.dictionaries(keys, anything, min_size=1))
def test_any_request_is_answered_or_refused(protocol, asked):
    with suppress(ProtocolError):
        assert isinstance(protocol.answer(open_log(batches=[batch([1])]), asked), dict)


WRITER = """
import sys, pathlib
from rendezvous.history.row_index import RowIndex
from tests.support import logs
from tests.support.logs import *
log = open_log(pathlib.Path(sys.argv[1]))
for start in range(log.count, 10**6, 8):
    log.add(batch(range(start, start + 8)), trusted=True)
    print(log.count, flush=True)
"""


def holds_the_first(path, count):
    with closing(open_log(path)) as log:
        assert log._one("PRAGMA integrity_check") == "ok"
        assert log.count >= count and log.count % 8 == 0
        last = [message.id for message in batch(range(max(count - 8, 0), count)).messages]
        return log.has(last) == set(last)


def test_a_kill_during_writes_loses_nothing_that_was_reported_stored(tmp_path):
    for lines in (3, 90, 200):
        command = [sys.executable, "-c", WRITER, tmp_path / "log"]
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[2]
        ) as writer:
            reported = [writer.stdout.readline() for _ in range(lines)]
            writer.send_signal(signal.SIGKILL)
            reported += [line for line in writer.stdout if line.endswith(b"\n")]
        assert holds_the_first(tmp_path / "log", int(reported[-1]))


@pytest.mark.namespaces
@pytest.mark.isolated
def test_a_full_disk_loses_nothing_that_was_reported_stored(tmp_path):
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=600k", "tmpfs", tmp_path], check=True)
    with closing(open_log(tmp_path / "log")) as log:
        with pytest.raises(DatabaseError, match="disk has room"):
            for start in range(0, 10**5, 8):
                log.add(batch(range(start, start + 8)), trusted=True)
        reported, before = log.count, logs.root(log)
    subprocess.run(["mount", "-o", "remount,size=9m", tmp_path], check=True)
    assert reported > 0 and holds_the_first(tmp_path / "log", reported)
    with closing(open_log(tmp_path / "log")) as log:
        assert logs.root(log) == before
    subprocess.run(["umount", tmp_path], check=True)
