import json
import sys

import pytest

from tests.support.commands import Process, run
from tests.support.lab import OTHER_SECRET, SECRET
from tests.support.namespaces import Namespaces

pytestmark = pytest.mark.namespaces

LISTEN_TO_MDNS = """
import socket, sys
sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
sock.bind(("", 5353))
group = socket.inet_aton("224.0.0.251") + socket.inet_aton(sys.argv[1])
sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group)
sock.settimeout(120)
print('{"event": "listening"}', flush=True)
while True:
    print('{"event": "packet", "hex": "%s"}' % sock.recv(9000).hex(), flush=True)
"""


def test_a_node_with_all_udp_dropped_joins_by_a_seed_url(tmp_path):
    folder = ("--data-dir", tmp_path / "hub")
    (token := tmp_path / "token").write_bytes(
        run("token", "create", "seed", "--scope", "read", *folder).stdout
    )
    pin = json.loads(run("id", *folder, "--json").stdout)["spki"]
    with Namespaces() as network:
        bridge = network.bridge()
        outside, inside = (network.host(bridge, f"10.77.0.{n}") for n in (1, 2))
        inside.drop(input="meta l4proto udp", output="meta l4proto udp")

        def start(*arguments, on):
            return network.enter_context(Process(*arguments, "--dht", "10.77.0.1:6881", inside=on))

        network.enter_context(Process("dht", "--listen", "10.77.0.1:6881", inside=outside))
        hub = start("serve", "room", "--hub", "10.77.0.1:8443", *folder, on=outside)
        other = start("join", "room", on=outside)
        other.expect("neighbor_up")
        seeded = ("join", "room", "--seed-url", hub.expect("listening")["hub"])
        unpinned = start(*seeded, "--token-file", token, on=inside)
        assert b"not verified" in unpinned.popen.stderr.readline()
        walled = start(*seeded, "--token-file", token, "--pin", pin, on=inside)
        walled.type("through the wall\n")
        other.expect("message", text="through the wall")
        assert not unpinned.neighbors()


def test_two_nodes_with_no_dht_meet_by_lan_and_show_neither_topic_nor_key():
    name = "a-telling-topic-name"
    with Namespaces() as network:
        bridge = network.bridge()
        hosts = [network.host(bridge, f"10.77.0.{n}") for n in (1, 2, 3, 4)]
        program = [sys.executable, "-c", LISTEN_TO_MDNS]
        watcher = Process("10.77.0.4", program=program, flag=False, inside=hosts[3])
        network.enter_context(watcher).expect("listening")
        one, stranger, two = (
            network.enter_context(Process("join", name, "--lan", secret=secret, inside=host))
            for host, secret in zip(hosts, (SECRET, OTHER_SECRET, SECRET), strict=False)
        )
        one.type("hello\n")
        two.expect("message", text="hello")
        assert not stranger.neighbors()
        watcher.expect("packet", 5)
        watcher.drain()
        heard = b"".join(bytes.fromhex(packet["hex"]) for packet in watcher.events("packet"))
        id = one.expect("listening")["id"]
        assert b"_rendezvous" in heard
        for private in (name.encode(), SECRET.encode(), id.encode(), bytes.fromhex(id)):
            assert private not in heard
