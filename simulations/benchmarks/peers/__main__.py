"""Rendezvous and its peers, in turn and in one run, as the table in the docs.

    python -m simulations.benchmarks.peers [--rounds N] [GROUP ...]

It needs root, iproute2, nftables, cargo and npm. It installs the peers into the user's cache, and
then runs in a network namespace that has only loopback.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.interop.conftest import RUST_ROUTERS
from tests.support.namespaces import Namespaces

from . import dht_server, discovery, footprint, messages
from .programs import install
from .table import HEAD

GROUPS = {
    "bursts": messages.bursts,
    "steady": messages.steady,
    "swarm": messages.swarm,
    "discovery": discovery.first_neighbor,
    "dht": dht_server.gets,
    "import": footprint.importing,
    "idle": footprint.idle,
}
_INSIDE = "BENCHMARK_IS_ISOLATED"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    if _INSIDE in os.environ:
        for name in arguments.groups or GROUPS:
            print(f"\n{HEAD}" if GROUPS[name].__module__ != messages.__name__ else "")
            for row in GROUPS[name](arguments.rounds):
                print(row, flush=True)
        return
    install()
    with tempfile.TemporaryDirectory() as folder, Namespaces() as network:
        (hosts := Path(folder, "hosts")).write_text(f"127.0.0.1 localhost {RUST_ROUTERS}\n")
        (inside := network.add()).use_hosts(hosts)
        command = [*inside.prefix, sys.executable, "-m", __package__, *sys.argv[1:]]
        env = {**os.environ, _INSIDE: "1", "TMPDIR": folder}
        sys.exit(subprocess.run(command, env=env, timeout=3600).returncode)


if __name__ == "__main__":
    main()
