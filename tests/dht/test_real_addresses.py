"""Hosts with several addresses, or with one family alone, on real sockets."""

import sys

import pytest

from rendezvous import Address
from tests.support.commands import Process
from tests.support.namespaces import Namespaces

pytestmark = pytest.mark.namespaces

# Each family has sessions of its own, since one session would share its items between the two.
TWO_LIBTORRENT_DHTS = """
import sys
from tests.support.libtorrent_dht import LibtorrentDht
dhts = [LibtorrentDht(10, [6881], host) for host in sys.argv[1:]]
print('{"event": "listening"}', flush=True)
sys.stdin.read()
"""
ASK_EACH = """
import json, socket, sys
for host in sys.argv[1:]:
    with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM) as s:
        s.settimeout(10)
        s.sendto(b"d1:ad2:id20:%be1:q4:ping2:roi1e1:t2:aa1:y1:qe" % bytes(20), (host, 6881))
        print(json.dumps({"event": "answer", "source": s.recvfrom(2048)[1][0]}), flush=True)
"""


@pytest.fixture
def network():
    with Namespaces() as network:
        yield network


def start(network, host, *arguments):
    return network.enter_context(Process(*arguments, inside=host))


def script(network, host, text, *arguments):
    program = [sys.executable, "-c", text]
    return network.enter_context(Process(*arguments, program=program, flag=False, inside=host))


def hosts_of(process):
    return [Address.parse(text).host for text in process.expect("listening")["addrs"]]


@pytest.mark.parametrize("dht", ["libtorrent", "ours"])
def test_an_ipv4_an_ipv6_and_a_dual_stack_member_form_one_swarm(network, tmp_path, dht):
    bridge = network.bridge()
    server, *hosts = (
        network.host(bridge, ip) for ip in ("10.77.0.1", "10.77.0.2", "fd77::3", "10.77.0.4")
    )
    server.add_address("fd77::1")
    hosts[2].add_address("fd77::4")
    (names := tmp_path / "hosts").write_text("10.77.0.1 router.test\nfd77::1 router.test\n")
    if dht == "libtorrent":
        script(network, server, TWO_LIBTORRENT_DHTS, "10.77.0.1", "fd77::1").expect("listening")
    else:
        start(network, server, "dht", "--listen", ":6881").expect("listening")

    def join(host):
        host.use_hosts(names)
        return start(network, host, "join", "room", "--dht", "router.test:6881")

    four, six = map(join, hosts[:2])
    if dht == "libtorrent":
        for member in (four, six):
            member.expect("status", state="nobody_here")
    dual = join(hosts[2])
    dual.wait_until(lambda: len(dual.events("neighbor_up")) >= 2, 90)
    for author, reader in ((four, six), (six, four)):
        author.type("across the families\n")
        reader.expect("message", author=author.expect("listening")["id"])
    assert [hosts_of(m) for m in (four, six, dual)] == [
        ["10.77.0.2"],
        ["fd77::3"],
        ["10.77.0.4", "fd77::4"],
    ]


@pytest.mark.parametrize("listen", ["0.0.0.0:6881", ":6881"])
def test_a_dht_node_answers_from_the_address_that_it_was_asked_at(network, listen):
    bridge = network.bridge()
    server, asker = (network.host(bridge, f"10.77.0.{n}") for n in (1, 2))
    for address in ("10.77.0.50", "fd77::1", "fd77::50"):
        server.add_address(address)
    asker.add_address("fd77::2")
    start(network, server, "dht", "--listen", listen).expect("listening")
    far = ["10.77.0.1", "10.77.0.50", *(["fd77::1", "fd77::50"] if listen == ":6881" else [])]
    for host, asked in ((asker, far), (server, ["127.0.1.1"])):
        (asking := script(network, host, ASK_EACH, *asked)).expect("answer", len(asked))
        assert [answer["source"] for answer in asking.events("answer")] == asked


def test_of_five_adapters_the_one_with_the_default_route_comes_first(network):
    host = network.add()
    five = ["169.254.10.1", "169.254.20.1", "172.20.0.1", "192.168.56.1", "192.168.1.23"]
    for number, address in enumerate(five):
        host.ip(f"link add near{number} up type veth peer name far{number}")
        host.ip(f"link set far{number} up")
        host.add_address(address, f"near{number}")
    join = ("join", "room", "--dht", "127.0.0.1:6881")
    assert hosts_of(start(network, host, *join)) == [*five[2:], "127.0.0.1"]
    host.ip("route add default dev near4")
    assert hosts_of(start(network, host, *join)) == [five[4], "127.0.0.1"]
    assert hosts_of(start(network, host, *join, "--lan")) == [five[4], *five[2:4], "127.0.0.1"]
