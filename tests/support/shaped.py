"""Hosts on real sockets, each on a link of its own to a core that routes between them.

    with ShapedNetwork() as network:
        fast, slow = network.add_host(), network.add_host(rate=256_000, round_trip=0.1)
        with Process("join", "room", "--listen", f"{slow.address}:0", ..., inside=slow):
            ...

A plain link is a veth pair, and a shaped one goes through `forwarder.py`. Every host and the core
is a network namespace that is made here, and none has a way out to the machine's own network.
"""

import json
import math
import subprocess
import sys
from pathlib import Path

from .namespaces import Namespace, Namespaces

_CORE_ADDRESS = "10.77.255.254"
_FORWARDER = Path(__file__).with_name("forwarder.py")
_ETHERNET_HEADER_BYTES = 14


def _received_bytes(namespace, device):
    command = ["ip", "-n", namespace.name, "-json", "-stats", "link", "show", device]
    (link,) = json.loads(subprocess.check_output(command, timeout=30))
    counts = link["stats64"]["rx"]
    header_bytes = _ETHERNET_HEADER_BYTES if link["link_type"] == "ether" else 0
    return counts["bytes"] - header_bytes * counts["packets"]


class ShapedHost(Namespace):
    """Its counters are of the IP packets that crossed its link, and leave out what a queue dropped.

    A plain link carries up to 64 KiB under one header, so its counters show fewer headers.
    """

    def __init__(self, name, address, core, port):
        super().__init__(name)
        self.address = address
        self._core = core
        self._port = port

    @property
    def bytes_up(self):
        return _received_bytes(self._core, self._port)

    @property
    def bytes_down(self):
        return _received_bytes(self, "eth0")

    def blackout(self, is_on=True):
        """The core drops all that is from or for this host, so no sender sees an error."""
        # Deleting an element that is not there is an error, and adding one twice is not.
        verbs = ["add"] if is_on else ["add", "delete"]
        rules = (f"{verb} element ip core dark {{ {self.address} }}\n" for verb in verbs)
        self._core.run("nft", "-f", "-", input="".join(rules))


class ShapedNetwork(Namespaces):
    def __init__(self, congestion_control=None):
        """TCP uses the machine's own congestion control, unless one such as `cubic` is named."""
        super().__init__()
        self._route_options = f"congctl {congestion_control}" if congestion_control else ""
        self.forwarders = []
        self._core = None
        self._hosts = 0

    def add_host(self, rate=None, round_trip=0.0, *, up=None, down=None, loss=0.0):
        """`rate` is in bit/s each way, unless `up` or `down` says otherwise.

        `round_trip` is to the core, so that of a path is the sum of its two hosts'. `loss` is
        the share of packets that the link loses in each direction.
        """
        core = self._core = self._core or self._add_core()
        self._hosts += 1
        address = f"10.77.{self._hosts // 250}.{self._hosts % 250 + 1}"
        port, far_end = f"port{self._hosts}", f"host{self._hosts}"
        host = ShapedHost(self.add().name, address, core, port)
        if rate or up or down or round_trip or loss:
            rates = up or rate or math.inf, down or rate or math.inf
            self._start_forwarder(far_end, port, *rates, round_trip, loss)
        else:
            core.ip(f"link add {port} type veth peer name {far_end}")
        core.ip(f"link set {far_end} netns {host.name} name eth0")
        for namespace, device, own, peer in (
            (core, port, _CORE_ADDRESS, address),
            (host, "eth0", address, _CORE_ADDRESS),
        ):
            namespace.ip(f"address add {own} peer {peer} dev {device}")
            namespace.ip(f"link set {device} up")
        host.ip(f"route add default via {_CORE_ADDRESS} {self._route_options}")
        return host

    def add(self):
        """IPv6 is off for its links, whose counters would otherwise include its solicitations."""
        namespace = super().add()
        setting = "/proc/sys/net/ipv6/conf/default/disable_ipv6"
        namespace.run("sh", "-c", f"[ ! -e {setting} ] || echo 1 > {setting}")
        return namespace

    def _add_core(self):
        core = self.add()
        core.run("sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward")
        core.nft("""
            table ip core {
                set dark { type ipv4_addr; }
                chain routed {
                    type filter hook forward priority 0
                    ip saddr @dark drop
                    ip daddr @dark drop
                }
            }""")
        return core

    def _start_forwarder(self, *arguments):
        command = [*self._core.prefix, sys.executable, "-I", "-S", _FORWARDER, *map(str, arguments)]
        # Leaving a Popen closes its input, which ends the forwarder, and then waits for it.
        forwarder = self.enter_context(
            subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        )
        assert forwarder.stdout.readline() == b"ready\n", "the forwarder did not start"
        self.forwarders.append(forwarder)
