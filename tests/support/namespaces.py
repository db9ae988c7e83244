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

    def use_hosts(self, path):
        """Commands that start in here from now on see this file as /etc/hosts."""
        self.prefix += ["sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"', str(path)]

    def ip(self, command):
        _call("ip", "-n", self.name, *command.split())

    def add_address(self, address, device="eth0"):
        suffix = "/64 nodad" if ":" in address else "/24"
        self.ip(f"address add {address}{suffix} dev {device}")

    def run(self, *command, input=None):
        _call(*self.prefix, *command, input=input)

    def nft(self, rules):
        self.run("nft", "-f", "-", input=f"flush ruleset\n{rules}\n")

    def drop(self, **matches):
        """Drop what matches on `input` or `output`, in place of any earlier rules."""
        chains = (
            f"chain {hook}_drops {{ type filter hook {hook} priority 0; {match} drop; }};"
            for hook, match in matches.items()
        )
        self.nft(f"table ip faults {{ {' '.join(chains)} }}")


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

    def host(self, bridge, address, gateway=None):
        """A new namespace on `bridge`, with `address`/24, or /64 if that is IPv6."""
        host, port = self.add(), f"port{self._count}"
        bridge.ip(f"link add {port} type veth peer name eth0 netns {host.name}")
        bridge.ip(f"link set {port} master br0 up")
        host.add_address(address)
        host.ip("link set eth0 up")
        if gateway:
            host.ip(f"route add default via {gateway}")
        return host

    def nat(self, internet, outside, inside, *, random_ports=False):
        """A masquerading router, which is also the bridge of the network behind it."""
        router = self.bridge(self.host(internet, outside))
        router.ip(f"address add {inside}/24 dev br0")
        router.run("sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward")
        router.nft(f"""
            table ip nat {{
                chain out {{
                    type nat hook postrouting priority 100
                    oifname eth0 masquerade {"fully-random" * random_ports}
                }}
                chain in {{
                    type filter hook input priority 0
                    iifname eth0 drop
                }}
            }}""")
        return router
