"""The release and today's code in one swarm. The release is seen only as a process."""

import dataclasses
import os
import signal
import socket
import sqlite3
import subprocess
from collections import Counter
from contextlib import ExitStack, closing

import pytest

from rendezvous import UnreachableError
from rendezvous.messages.group_change import Kind
from tests.chat.test_wallets import CREATE, EVE, change
from tests.support.commands import COMMAND, Process, environment, private, run, wait_for
from tests.support.lab import LOOPBACK, start_member, until

pytestmark = [pytest.mark.install, pytest.mark.timeout(900)]

LARGEST_BYTES = 1 << 20
BURST_LINES = 300
"""This is enough for several batches, each under one signature."""

both_lines = pytest.mark.parametrize(("ends", "middle"), [("old", "new"), ("new", "old")])
both_ways = pytest.mark.parametrize(("first", "second"), [("old", "new"), ("new", "old")])


@pytest.fixture
def nowhere():
    """Gives a loopback address that is ours, and at which nothing answers that kind of socket."""
    with ExitStack() as stack:

        def reserve(kind):
            held = stack.enter_context(socket.socket(type=kind))
            held.bind(("127.0.0.1", 0))
            return f"127.0.0.1:{held.getsockname()[1]}"

        yield reserve


@pytest.fixture
def join(release, nowhere):
    """Starts a member with history on. With no `router` it meets only the peers that it dials."""
    programs = {"old": release, "new": COMMAND}
    silent_router = nowhere(socket.SOCK_DGRAM)
    with ExitStack() as stack:

        def start(version, *options, router=silent_router):
            arguments = ("join", "room", "--history", "1h", *private(router), *options)
            return stack.enter_context(Process(*arguments, program=programs[version]))

        yield start


@pytest.fixture
def join_as_end(join, nowhere):
    """Nobody can dial an end, so two ends never become neighbours."""
    closed = nowhere(socket.SOCK_STREAM)
    return lambda version, middle: join(version, "--advertise", closed, "--peer", middle.contact)


def id_of(member):
    return member.expect("listening")["id"]


def lines_of(name):
    return [*(f"{name} {n}" for n in range(BURST_LINES)), name.ljust(LARGEST_BYTES, ".")]


def say(member, lines):
    """Returns each line with its author, as `heard` counts them."""
    member.type("".join(f"{line}\n" for line in lines))
    return Counter((id_of(member), line) for line in lines)


def heard(member, **fields):
    return Counter((each["author"], each["text"]) for each in member.events("message", **fields))


def wait_to_hear(member, said):
    try:
        member.wait_until(lambda: len(member.events("message")) >= said.total())
    except TimeoutError:
        pytest.fail(f"it missed {brief(said - heard(member))}", pytrace=False)


def brief(counted):
    """A failure would otherwise print whole megabytes."""
    return [(author[:8], text[:20], count) for (author, text), count in counted.items()]


def assert_heard_once(member, said, **fields):
    assert brief(said - heard(member, **fields)) == [], "these are missing"
    assert brief(heard(member) - said) == [], "these are too many"


def stop(*members):
    """Late copies get a second to arrive, which is four times the default `dispatch_delay`."""
    wait_for(lambda: all(member.popen.poll() is None for member in members), steady=1)
    assert [member.finish(signal.SIGTERM) for member in members] == [0] * len(members)


def ever_neighbors(member):
    return {each["peer"] for each in member.events("neighbor_up")}


@both_lines
def test_each_version_relays_for_the_other_both_ways_and_once(join, join_as_end, ends, middle):
    relay = join(middle)
    left, right = join_as_end(ends, relay), join_as_end(ends, relay)
    for end in (left, right):
        end.expect("neighbor_up")
        relay.expect("neighbor_up", peer=id_of(end))
    names = {left: "left", relay: "relay", right: "right"}
    wanted = {member: Counter() for member in names}
    # A lone line goes first, and then a burst that ends with the largest message.
    for make_lines in (lambda name: [name], lines_of):
        for author, name in names.items():
            said = say(author, make_lines(name))
            for reader in names.keys() - {author}:
                wanted[reader] += said
        for member in names:
            wait_to_hear(member, wanted[member])
    assert [member.events("neighbor_down") for member in names] == [[], [], []]
    stop(left, right, relay)

    assert ever_neighbors(left) == ever_neighbors(right) == {id_of(relay)}
    for member in names:
        # History would hide a broken relay, so every message must have come live.
        assert_heard_once(member, wanted[member], catch_up=False)
    at_relay = {(each["id"], each["timestamp"]) for each in relay.events("message")}
    for end, other in ((left, right), (right, left)):
        relayed = end.events("message", author=id_of(other))
        assert {(each["id"], each["timestamp"]) for each in relayed} <= at_relay


@both_lines
def test_each_version_keeps_the_others_messages_for_a_late_member(join, join_as_end, ends, middle):
    keeper = join(middle)
    author = join_as_end(ends, keeper)
    author.expect("neighbor_up")
    said = say(author, lines_of("author"))
    wait_to_hear(keeper, said)
    assert author.finish() == 0
    said += say(keeper, ["from the keeper"])

    late = join_as_end(ends, keeper)
    wait_to_hear(late, said)
    stop(late, keeper)
    assert ever_neighbors(late) == {id_of(keeper)}
    assert_heard_once(late, said)
    assert {each["catch_up"] for each in late.events("message", author=id_of(author))} == {True}


@both_ways
def test_two_versions_that_were_apart_catch_up_from_each_other(join, tmp_path, first, second):
    folders = [("--data-dir", tmp_path / name) for name in ("first", "second")]
    said = []
    for version, folder in zip((first, second), folders, strict=True):
        # The witness shows that all was sent. After the restart, only the log can give it.
        author = join(version, *folder)
        witness = join(version, "--peer", author.contact)
        author.expect("neighbor_up")
        said.append(say(author, lines_of(version)))
        wait_to_hear(witness, said[-1])
        assert [author.finish(), witness.finish()] == [0, 0]

    listener = join(first, *folders[0])
    dialler = join(second, *folders[1], "--peer", listener.contact)
    wait_to_hear(dialler, said[0])
    wait_to_hear(listener, said[1])
    stop(dialler, listener)
    assert_heard_once(dialler, said[0], catch_up=True)
    assert_heard_once(listener, said[1], catch_up=True)


WRITE_WITH_THE_RELEASE = """
import os, sys, trio, rendezvous
from rendezvous.history.batch import Scope

async def main():
    history = rendezvous.HistoryConfig(retention=3600)
    config = rendezvous.Config(
        data_dir=sys.argv[1], history=history, dht_routers=[], listen="127.0.0.1:0"
    )
    secret = os.environ["RENDEZVOUS_SECRET"]
    async with rendezvous.open_topic("room", secret=secret, config=config) as topic:
        for line in sys.stdin:
            await topic._overlay.outbox.put(bytes.fromhex(line), Scope.MEMBERSHIP)
        await topic.broadcast(b"from the release")
        await topic._overlay.outbox.wait_signed()

trio.run(main)
"""


def group_changes_in(folder):
    (path,) = (folder / "history").glob("*.db")
    with closing(sqlite3.connect(path)) as database:
        query = "SELECT payload FROM messages JOIN batches ON number = batch WHERE scope = 3"
        return sorted(payload for (payload,) in database.execute(query))


@both_ways
def test_a_log_of_the_release_with_group_changes_and_junk_opens_and_spreads(
    join, release, tmp_path, first, second
):
    good = [each.encode() for each in (CREATE, change(Kind.REMOVE, 2), change(Kind.ADD, 3, EVE))]
    junk = [change(Kind.ADD, 1).encode(), *map(os.urandom, [256] * 200), b"short"]
    junk.append(change(Kind.ADD, 9, by=EVE).encode())
    written, empty = tmp_path / "written", tmp_path / "empty"
    subprocess.run(
        [release[0], "-I", "-c", WRITE_WITH_THE_RELEASE, written],
        input="\n".join(payload.hex() for payload in good + junk).encode(),
        env=environment(),
        check=True,
    )
    assert group_changes_in(written) == sorted(good + junk)

    keeper = join(first, "--data-dir", written)
    late = join(second, "--data-dir", empty, "--peer", keeper.contact)
    late.expect("message", text="from the release", catch_up=True)
    wait_for(lambda: group_changes_in(empty) == sorted(good), steady=1)
    stop(late, keeper)
    assert group_changes_in(written) == sorted(good if first == "new" else good + junk)
    assert keeper.events("message") == []


@both_ways
def test_two_versions_meet_through_libtorrent_and_talk(join, libtorrent_dht, first, second):
    early = join(first, router=libtorrent_dht.router)
    early.expect("status", state="nobody_here")
    late = join(second, router=libtorrent_dht.router)
    early.expect("neighbor_up", peer=id_of(late))
    late.expect("neighbor_up", peer=id_of(early))
    from_early, from_late = say(early, ["hello", "hello"]), say(late, ["héllo"])
    wait_to_hear(late, from_early)
    wait_to_hear(early, from_late)
    stop(early, late)
    assert_heard_once(late, from_early)
    assert_heard_once(early, from_late)


def test_a_name_that_is_not_ascii_does_not_part_us_from_the_release(join):
    old = join("old", "--name", "bob")
    new = join("new", "--name", "Zoë", "--peer", old.contact)
    old.expect("neighbor_up", peer=id_of(new))
    wait_to_hear(old, say(new, ["hello"]))
    wait_to_hear(new, say(old, ["hello"]))
    stop(old, new)


async def test_a_released_member_cannot_be_talked_to_alone_and_stays_a_neighbour(join, nursery):
    old = join("old")
    new = await start_member(nursery, dataclasses.replace(LOOPBACK, peers=[old.contact]))
    await until(lambda: new.topic.neighbors)
    topic, (id,) = new.topic, new.topic.neighbors
    for call, *payload in ((topic.send, b"a"), (topic.request, b"b"), (topic.open_stream,)):
        with pytest.raises(UnreachableError, match=r"release 0\.1\.0") as caught:
            await call(id, *payload)
        assert (caught.value.reason, caught.value.peer.hex()) == ("released", id_of(old))
    await topic.broadcast(b"for all")
    assert await topic.flush()
    assert old.expect("message")["text"] == "for all"
    assert (topic.members, old.events("neighbor_down")) == ({}, [])


def test_the_members_command_says_that_a_released_member_has_no_list(join, nowhere):
    options = (*private(nowhere(socket.SOCK_DGRAM)), "--peer", join("old").contact)
    result = run("members", "room", *options, "--timeout", "5s")
    assert (result.returncode, result.stdout) == (1, b"")
    assert b"release 0.1.0" in result.stderr


def test_a_swarm_of_both_versions_in_which_all_can_link_delivers_everything_once(join):
    members = [join("new")]
    for version in ("old", "new", "old", "new"):
        members.append(join(version, "--peer", members[-1].contact))
        members[-1].expect("neighbor_up")
    wanted = {member: Counter() for member in members}
    for number, author in enumerate(members):
        said = say(author, lines_of(f"member {number}"))
        for reader in wanted.keys() - {author}:
            wanted[reader] += said
    for member in members:
        wait_to_hear(member, wanted[member])
    stop(*members)
    for member in members:
        assert_heard_once(member, wanted[member])
        assert member.events("missed") == []
