"""Hosts in network namespaces of their own, joined by a bridge that is in one too."""

import secrets
import subprocess
from contextlib import ExitStack


def _call(*command, input=None):
    subprocess.run(command, input=input, text=True, check=True, timeout=30)


class Namespace:
    def __init__(self, name):
        self.name = name
        self.prefix = ["ip", "netns", "exec", name]

    def ip(self, command):
        _call("ip", "-n", self.name, *command.split())

    def run(self, *command, input=None):
        _call(*self.prefix, *command, input=input)

    def nft(self, rules):
        self.run("nft", "-f", "-", input=f"flush ruleset\n{rules}\n")


class Namespaces(ExitStack):
    """Nothing here has a way out to the machine's own network."""

    def __init__(self):
        super().__init__()
        self._tag = secrets.token_hex(3)
        self._count = 0

    def add(self):
        self._count += 1
        namespace = Namespace(f"rv-{self._tag}-{self._count}")
        _call("ip", "netns", "add", namespace.name)
        self.callback(_call, "ip", "netns", "delete", namespace.name)
        namespace.ip("link set lo up")
        return namespace

    def bridge(self, namespace=None):
        namespace = namespace or self.add()
        namespace.ip("link add br0 type bridge")
        namespace.ip("link set br0 up")
        return namespace

    def host(self, bridge, address):
        """A new namespace on `bridge`, with `address`/24."""
        host, port = self.add(), f"port{self._count}"
        bridge.ip(f"link add {port} type veth peer name eth0 netns {host.name}")
        bridge.ip(f"link set {port} master br0 up")
        host.ip(f"address add {address}/24 dev eth0")
        host.ip("link set eth0 up")
        return host
