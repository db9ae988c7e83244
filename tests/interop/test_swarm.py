"""Python members in a swarm of unmodified distributed-topic-tracker members."""

import json
import subprocess
from random import Random

import pytest

from rendezvous.records.keys import TopicKeys
from rendezvous.records.record import sign_record
from rendezvous.records.sealing import seal_value
from tests.records.test_format import CONTENT, KEYS
from tests.support.commands import wait_for

from .test_fixtures import MINUTE, check_frames, check_record

pytestmark = [pytest.mark.interop, pytest.mark.timeout(func_only=True, timeout=600)]


def rust(internet, host, *mute):
    return internet.run("member", "room", internet.relay, *mute, inside=host, rust=True)


def python(internet, host, *extra):
    options = ("--dht", internet.router, "--relay", internet.relay, "--interop", *extra)
    return internet.run("join", "room", *options, inside=host)


def test_rust_opens_our_record_extension_included(rust_peer):
    topic = TopicKeys("my-topic", "my-secret")
    signed = sign_record(KEYS, topic.topic_hash, MINUTE, CONTENT)
    value = seal_value(signed, topic.sealing_keys(MINUTE), Random(1))
    assert len(value) > 604
    opened = json.loads(subprocess.check_output([rust_peer, "open-record", value.hex()]))
    assert opened == [
        KEYS.public.hex(),
        [peer.id.hex() for peer in CONTENT.peers] + ["00" * 32] * 3,
        [digest.hex() for digest in CONTENT.message_hashes] + ["00" * 32] * 3,
    ]


def test_we_open_what_rust_makes_today(rust_peer):
    made = json.loads(subprocess.check_output([rust_peer, "fixtures"]))
    check_record(made["record"])
    check_frames(made["frames"])


def test_rust_finds_python_through_the_dht(internet):
    ours = python(internet, internet.public_host(10))
    ours.expect("status", state="nobody_here")
    theirs = rust(internet, internet.public_host(20), "mute")
    assert theirs.expect("neighbor_up")["peer"] == ours.id


def test_python_finds_rust_through_the_dht(internet):
    theirs = rust(internet, internet.public_host(20))
    host = internet.public_host(10)
    # Our puts are dropped, so Rust cannot be the one that finds. Only a put is this long.
    host.drop(output="udp dport 6881 udp length > 600")
    assert python(internet, host).expect("neighbor_up")["peer"] == theirs.id


def test_four_of_each_deliver_everything_once_and_heal_a_split(internet, tmp_path):
    (config := tmp_path / "config.toml").write_text("gossip.active_view_size = 3")
    rust_host, python_host = internet.public_host(20), internet.public_host(10)
    rusts, pythons = [], []
    for _ in range(4):
        rusts.append(rust(internet, rust_host))
        pythons.append(python(internet, python_host, "--config", config))
    everyone = [*rusts, *pythons]

    def is_whole():
        views = {member.id: member.neighbors() for member in everyone}
        reached = [everyone[0].id]
        for id in reached:
            reached += [p for p in views[id] if p not in reached and id in views[p]]
        return len(reached) == 8

    def everyone_speaks(label):
        authors = {
            f"{label} {n} {k}".ljust(4057 * (k == 0), "."): m
            for n, m in enumerate(everyone)
            for k in range(10)
        }
        for text, author in authors.items():
            author.type(text + "\n")
            for member in everyone:
                if member is not author:
                    member.expect("message", text=text)
        for member in everyone:
            heard = [e["text"] for e in member.events("message") if e["text"].startswith(label)]
            assert sorted(heard) == sorted(text for text in authors if authors[text] is not member)

    wait_for(is_whole, 200, steady=3)
    everyone_speaks("before")
    python_ids = {member.id for member in pythons}

    python_host.drop(input="iifname eth0", output="oifname eth0")
    wait_for(
        lambda: all(
            (m.id in python_ids) == (p in python_ids) for m in everyone for p in m.neighbors()
        ),
        120,
    )
    python_host.drop()
    wait_for(is_whole, 240, steady=3)
    everyone_speaks("after")


@pytest.mark.parametrize("middle_is_rust", [True, False], ids=["rust relays", "python relays"])
def test_each_kind_relays_for_the_other(internet, middle_is_rust):
    """The ends share no relay and cannot reach each other, so all goes by the middle."""
    middle_host, end_hosts = internet.public_host(10), [internet.public_host(n) for n in (20, 21)]
    for host, other in zip(end_hosts, (21, 20), strict=True):
        host.drop(input=f"ip saddr 203.0.113.{other}")
    if middle_is_rust:
        middle = rust(internet, middle_host)
        port = middle.expect("listening")["port"]
        options = (
            "--dht",
            "203.0.113.1:9",
            "--interop",
            "--peer",
            f"{middle.id}@203.0.113.10:{port}",
        )
        ends = [internet.run("join", "room", *options, inside=host) for host in end_hosts]
    else:
        ends = []
        for host, port in zip(end_hosts, (3341, 3342), strict=True):
            internet.run("relay", f"127.0.0.1:{port}", inside=host, rust=True)
            ends.append(
                internet.run(
                    "member", "room", f"http://127.0.0.1:{port}", "mute", inside=host, rust=True
                )
            )
        ports = [end.expect("listening")["port"] for end in ends]
        peers = [
            f"--peer={e.id}@203.0.113.{n}:{p}"
            for e, n, p in zip(ends, (20, 21), ports, strict=True)
        ]
        middle = internet.run(
            "join", "room", "--dht", "203.0.113.1:9", "--interop", *peers, inside=middle_host
        )
    wait_for(
        lambda: (
            all(end.neighbors() == {middle.id} for end in ends) and len(middle.neighbors()) == 2
        ),
        60,
    )
    for number, end in enumerate(ends):
        end.type((text := f"{number}".ljust(4057, ".")) + "\n")
        ends[1 - number].expect("message", text=text)
    assert all(end.neighbors() == {middle.id} for end in ends)


def test_a_member_that_is_killed_and_comes_back_under_its_key_is_heard_at_once(internet, tmp_path):
    stayer, host = python(internet, internet.public_host(20)), internet.public_host(10)
    for life in ("first", "second"):
        member = python(internet, host, "--data-dir", tmp_path / "state")
        member.type(f"{life} life\n")
        stayer.wait_until(lambda life=life: stayer.events("message", text=f"{life} life"), 20)
        member.popen.kill()
        member.popen.wait()
