"""Talking to a member that is not a neighbour, on real sockets and through real NATs."""

import json
import sys
from pathlib import Path

import pytest

from tests.support.commands import Process
from tests.support.namespaces import Namespaces

pytestmark = pytest.mark.namespaces

MEMBER = [sys.executable, Path(__file__).parents[1] / "support/direct_member.py"]
STREAM_BYTES = 100_000_000


def start_line(network, bridge, ends, **settings):
    """A public member, and one on each of two hosts that has it as its only neighbour."""

    def start(host, settings, *peers):
        process = Process(json.dumps(settings), *peers, inside=host, program=MEMBER, flag=False)
        process.id = network.enter_context(process).expect("listening")["id"]
        return process

    middle = start(network.host(bridge, "203.0.113.2"), {"listen": "203.0.113.2:0"})
    one, other = (start(host, settings, middle.contact) for host in ends)
    one.expect("member_up", peer=other.id)
    other.expect("member_up", peer=one.id)
    return middle, one, other


def behind_nat(network, bridge, number):
    gateway = f"192.168.{number}.1"
    router = network.nat(bridge, f"203.0.113.{number}", gateway)
    return network.host(router, f"192.168.{number}.2", gateway)


def ask(middle, one, other):
    one.type(f"ask {other.id}\n")
    answer = one.expect("asked")
    assert [event["peer"] for event in one.events("neighbor_up")] == [middle.id]
    return answer


def measure(member):
    count = len(member.events("measured"))
    member.type("measure\n")
    return member.expect("measured", count + 1)


def test_a_target_behind_nat_dials_back_without_iroh():
    with Namespaces() as network:
        bridge = network.bridge()
        ends = network.host(bridge, "203.0.113.10"), behind_nat(network, bridge, 20)
        answer = ask(*start_line(network, bridge, ends, iroh=False))
    assert answer == {"event": "asked", "reply": "JOB", "transport": "tls"}


def test_two_behind_nat_have_no_path_without_iroh():
    with Namespaces() as network:
        bridge = network.bridge()
        ends = [behind_nat(network, bridge, number) for number in (10, 20)]
        assert ask(*start_line(network, bridge, ends, iroh=False))["reason"] == "no_path"


def test_100_mb_take_constant_memory_and_never_touch_a_third_member():
    with Namespaces() as network:
        bridge = network.bridge()
        ends = [network.host(bridge, f"203.0.113.{number}") for number in (10, 20)]
        members = middle, one, other = start_line(network, bridge, ends, iroh=False)
        before = {member: measure(member) for member in members}
        one.type(f"stream {other.id} {STREAM_BYTES}\n")
        other.wait_until(lambda: other.events("read"), 120)
        assert other.events("read", size=STREAM_BYTES, digest=one.expect("written")["digest"])
        after = {member: measure(member) for member in members}

    def growth(member, key):
        return after[member][key] - before[member][key]

    assert [event["peer"] for event in one.events("neighbor_up")] == [middle.id]
    assert max(growth(member, "peak_bytes") for member in members) < STREAM_BYTES // 5
    # The kernel's count includes the heartbeats of two links, but is less than one chunk.
    assert growth(middle, "received_bytes") < 50_000
    assert growth(other, "received_bytes") > STREAM_BYTES
