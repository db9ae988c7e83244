"""The peers, from their registries, and the worker processes that wrap them.

A worker takes commands as lines of words, and answers with lines of JSON.
"""

import functools
import shutil
import subprocess
import sys
from pathlib import Path

from tests.interop.build import CACHE, PEER, build_peer
from tests.support.bytecode import write_bytecode
from tests.support.commands import Process

WORKERS = Path(__file__).with_name("workers")
PEERS_PYTHON = CACHE / "libp2p/bin/python"
_PACKAGES = ("libp2p==0.8.1", "eclipse-zenoh==1.10.2", "pyzmq==27.3.0", "trustme>=1.2,<2")
_NODE = CACHE / "hyperswarm"

PROGRAMS = {
    "ours": [sys.executable, WORKERS / "ours.py"],
    "bare trio TLS": [sys.executable, WORKERS / "bare_tls.py"],
    "py-libp2p": [PEERS_PYTHON, WORKERS / "gossipsub.py"],
    "Zenoh": [PEERS_PYTHON, WORKERS / "zenoh_peer.py"],
    "pyzmq": [PEERS_PYTHON, WORKERS / "zmq_curve.py"],
    "Rust": [PEER],
    "hyperswarm": ["node", _NODE / "swarm.js"],
    "servers": [sys.executable, WORKERS / "servers.py"],
}


def install():
    write_bytecode()
    call = functools.partial(subprocess.run, check=True, timeout=900, stdout=sys.stderr)
    build_peer()
    if not PEERS_PYTHON.exists():
        call([sys.executable, "-m", "venv", CACHE / "libp2p"])
    pip = [PEERS_PYTHON, "-m", "pip", "--disable-pip-version-check"]
    call([*pip, "install", "--quiet", *_PACKAGES])
    _NODE.mkdir(exist_ok=True)
    if not (_NODE / "node_modules/hyperswarm").exists():
        call(["npm", "install", "--silent", "--prefix", _NODE, "hyperswarm@4.17.2"])
    shutil.copy(WORKERS / "swarm.js", _NODE)


class Worker(Process):
    def __init__(self, name, *arguments):
        super().__init__(*arguments, program=PROGRAMS[name], flag=False, stderr=None)

    def tell(self, *words):
        self.type(" ".join(map(str, words)) + "\n")

    def take(self, event, seconds=60):
        """The next such event, which is then forgotten."""
        self.wait_until(lambda: self.events(event), seconds)
        self.lines.remove(found := self.events(event)[0])
        return found
