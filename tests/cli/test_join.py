import os
import signal
import subprocess
import time
from contextlib import ExitStack, suppress

import pytest

from tests.support.commands import COMMAND, Process, environment, private, run
from tests.support.lab import OTHER_SECRET


@pytest.fixture(scope="module")
def router():
    with Process("dht", "--listen", "127.0.0.1:0") as dht:
        yield dht.expect("listening")["addrs"][0]


def test_three_processes_meet_through_libtorrent_and_an_outsider_sees_nothing(libtorrent_dht):
    options = private(libtorrent_dht.router)
    with ExitStack() as stack:
        members = [stack.enter_context(Process("join", "room", *options)) for _ in range(3)]
        ids = [member.expect("listening")["id"] for member in members]
        for member in members:
            member.expect("status", state="joined")
        outsider = Process(
            "join", "room", *options, "--peer", members[0].contact, secret=OTHER_SECRET
        )
        stack.enter_context(outsider).type("let me in\n")
        outsider.expect("status", state="wrong_secret")

        for number, member in enumerate(members):
            member.type(f"from {number}\nfrom {number}\n")
        for member in members:
            member.expect("message", count=4)
        assert [member.finish() for member in members] == [0, 0, 0]
        for number, member in enumerate(members):
            heard = sorted((event["text"], event["author"]) for event in member.events("message"))
            assert heard == sorted([(f"from {n}", ids[n]) for n in range(3) if n != number] * 2)
            assert len({event["id"] for event in member.events("message")}) == 4
        assert outsider.finish(signal.SIGTERM) == 0
        assert {event["event"] for event in outsider.lines} == {"listening", "status"}


def test_piped_input_waits_for_a_peer_and_all_of_it_arrives(router):
    lines = [b"%d" % number for number in range(6000)]
    with Process("join", "piped", *private(router)) as writer:
        writer.type(b"\r\n".join(lines) + b"\n\xff\xfe")
        writer.popen.stdin.close()
        writer.expect("status", state="nobody_here")
        with Process("serve", "piped", *private(router)) as reader:
            assert writer.finish() == 0
            reader.wait_until(lambda: reader.lines and reader.lines[-1]["event"] == "neighbor_down")
            *texts, binary = reader.events("message")
            assert [event["text"].encode() for event in texts] == lines
            assert (binary["base64"], binary["catch_up"]) == ("//4=", False)


def test_control_characters_never_reach_the_terminal_raw(router):
    with Process("serve", "hostile", *private(router), as_json=False) as reader:
        sent = run(
            "join", "hostile", *private(router), input="a\x1b[2Jb\x07\x9b\u202e\rc é\n".encode()
        )
        assert sent.returncode == 0
        reader.wait_until(lambda: reader.lines)
        assert reader.lines[0].decode().endswith(r": a\x1b[2Jb\x07\x9b\u202e\rc é" + "\n")
        assert b"dialling" in sent.stderr or b"looking for records" in sent.stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_the_swarm_and_exits(router, number):
    options = (f"signal-{number}", *private(router))
    with Process("join", *options) as leaver, Process("serve", *options) as stayer:
        leaver.expect("neighbor_up")
        stayer.expect("neighbor_up")
        assert leaver.finish(number) == 0
        assert leaver.stderr == ""
        assert stayer.expect("neighbor_down")["reason"] == "it left"


def test_a_line_over_the_limit_is_reported_and_the_rest_are_sent(router):
    with Process("serve", "long", *private(router)) as reader:
        sent = run("join", "long", *private(router), input=b"x" * (3 << 20) + b"\nshort\n")
        assert sent.returncode == 1
        assert b"line 1 is over" in sent.stderr
        assert reader.expect("message")["text"] == "short"


def test_records_shows_what_a_member_published(router):
    with Process("serve", "listed", *private(router)) as member:
        member.expect("status", state="nobody_here")
        deadline = time.monotonic() + 30
        while member.contact.encode() not in run("records", "listed", *private(router)).stdout:
            assert time.monotonic() < deadline
        blind = run("records", "listed", *private(router), secret=OTHER_SECRET)
        assert (blind.stdout, b"cannot open" in blind.stderr) == (b"", True)


def test_the_demo_meets_talks_splits_and_heals():
    with Process("demo") as demo:
        assert demo.finish() == 0
    steps = list(dict.fromkeys(line["step"] for line in demo.lines))
    assert steps == ["start", "meet", "talk", "split", "heal"]
    assert demo.lines[-1]["text"].endswith("heard by alpha, bravo, charlie, delta, echo")


def test_full_and_non_blocking_pipes_neither_end_the_node_nor_outlast_a_signal(router):
    (_unread, full), (empty, _unwritten) = pipes = os.pipe(), os.pipe()
    for descriptor in (full, empty):
        os.set_blocking(descriptor, False)
    with suppress(BlockingIOError):
        while True:
            os.write(full, bytes(4096))
    command = [*COMMAND, "join", "stalled", *private(router)]
    stalled = subprocess.Popen(command, stdin=empty, stdout=full, stderr=full, env=environment())
    try:
        assert run("join", "stalled", *private(router), input=b"read by the node\n").returncode == 0
        stalled.terminate()
        assert stalled.wait(10) == 0
    finally:
        stalled.kill()
        for descriptor in (*pipes[0], *pipes[1]):
            os.close(descriptor)
