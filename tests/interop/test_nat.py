"""Real NATs, made of nftables rules, and a real iroh relay."""

import sys
from pathlib import Path

import pytest

from tests.support.commands import Process, wait_for
from tests.swarm.test_real_direct import ask, start_line

pytestmark = [pytest.mark.interop, pytest.mark.timeout(func_only=True, timeout=300)]

PATH_PEER = [sys.executable, Path(__file__).with_name("path_peer.py")]


def member(internet, host):
    return internet.run(internet.router, internet.relay, inside=host, program=PATH_PEER, flag=False)


def home(internet, number, *hosts, **options):
    gateway = f"192.168.{number}.1"
    router = internet.nat(internet.backbone, f"203.0.113.{number}", gateway, **options)
    return [internet.host(router, f"192.168.{number}.{host}", gateway) for host in hosts]


def talk(pair, **path):
    for one, other in (pair, pair[::-1]):
        one.wait_until(lambda one=one: one.events("path", **path), 60)
        one.expect("message", count=len(one.events("message")) + 2, author=other.id)


def test_behind_separate_nats_they_punch_a_hole(internet):
    pair = [member(internet, *home(internet, number, 2)) for number in (10, 20)]
    talk(pair, transport="iroh", path="punched")


def test_with_random_port_mapping_they_talk_through_the_relay(internet):
    pair = [member(internet, *home(internet, number, 2, random_ports=True)) for number in (10, 20)]
    talk(pair, transport="iroh", path="relayed")
    pair[0].expect("message", count=40)
    assert {event["path"] for event in pair[0].events("path")} == {"relayed"}


@pytest.mark.parametrize("random_ports", [False, True])
def test_a_request_between_strangers_behind_two_nats_goes_over_iroh(internet, random_ports):
    ends = [home(internet, number, 2, random_ports=random_ports)[0] for number in (10, 20)]
    answer = ask(*start_line(internet, internet.backbone, ends, relay=internet.relay))
    assert answer == {"event": "asked", "reply": "JOB", "transport": "iroh"}


def test_behind_one_nat_they_link_directly(internet):
    talk([member(internet, host) for host in home(internet, 10, 2, 3)], path="direct")


@pytest.mark.parametrize("behind_nat", [False, True], ids=["tls", "iroh"])
def test_a_node_whose_address_changes_is_back_within_30_s(internet, behind_nat):
    if behind_nat:
        (moving,), (staying,) = home(internet, 10, 2), home(internet, 20, 2)
        old, new = "192.168.10.2/24", "192.168.10.3/24"
    else:
        moving, staying = internet.public_host(10), internet.public_host(20)
        old, new = "203.0.113.10/24", "203.0.113.11/24"
    pair = [member(internet, host) for host in (moving, staying)]
    talk(pair, transport="iroh" if behind_nat else "tls")
    moving.ip(f"address del {old} dev eth0")
    moving.ip(f"address add {new} dev eth0")
    if behind_nat:
        moving.ip("route add default via 192.168.10.1")

    def heard():
        for each in pair:
            each.drain()
        return [len(each.events("message")) for each in pair]

    before = heard()
    wait_for(lambda: all(now > then + 8 for now, then in zip(heard(), before, strict=True)), 30)


def test_a_real_relay_passes_the_doctor_and_shows_in_the_status_while_it_is_down(internet):
    host, address = internet.public_host(10), "127.0.0.1:3340"
    options = ["--dht", internet.router, "--relay", f"http://{address}"]
    relay = internet.run("relay", address, inside=host, rust=True)
    with Process("doctor", *options, inside=host) as doctor:
        assert doctor.expect("check", check="relay")["result"] == "ok"
    node = internet.run("join", "room", *options, inside=host)
    assert "relay" not in node.expect("status", state="nobody_here")["detail"]
    relay.popen.kill()
    node.wait_until(lambda: "the relay at" in node.events("status")[-1]["detail"])
    internet.run("relay", address, inside=host, rust=True)
    node.wait_until(lambda: "relay" not in node.events("status")[-1]["detail"], 60)
