"""Gets a second from one server, for 200 stored values of a record's size, 32 at a time.

The `kademlia` server speaks its own protocol, and answers with the value alone. The two Mainline
servers add a signature, a token and eight nodes.
"""

import functools
import itertools
import os
import socket
import time
from contextlib import ExitStack

import umsgpack

from rendezvous._base.ed25519 import KeyPair
from rendezvous.dht import MutableItem, krpc
from tests.support.commands import Process, private

from .programs import Worker
from .table import SAME, in_turn, row

_VALUES, _VALUE_BYTES, _IN_FLIGHT, _SECONDS = 200, 604, 32, 1.0
_ID = bytes(range(20))


def _store_mainline(sock):
    def query(method, arguments):
        return krpc.query(b"abcd", method, {b"id": _ID, **arguments}, read_only=True)

    def ask(packet):
        sock.send(packet)
        while (reply := krpc.decode(sock.recv(2048)))[b"y"] == b"q":
            pass
        return reply[b"r"]

    item = MutableItem.sign(KeyPair(os.urandom(32)), b"", 1, os.urandom(_VALUE_BYTES))
    get = query(b"get", {b"target": item.target})
    ask(query(b"put", {**item.fields(), b"token": ask(get)[b"token"]}))
    assert len(ask(get)[b"nodes"]) == 8 * 26
    return get


def _store_kademlia(sock):
    key = os.urandom(20)
    sock.send(b"\0" + key + umsgpack.packb(["store", [_ID, key, os.urandom(_VALUE_BYTES)]]))
    sock.recv(2048)
    return b"\0" + key + umsgpack.packb(["find_value", [_ID, key]])


def _rate(sock, gets):
    packets, count = itertools.cycle(gets), 0
    started_at = time.perf_counter()
    for _ in range(_IN_FLIGHT):
        sock.send(next(packets))
    while (elapsed := time.perf_counter() - started_at) < _SECONDS:
        if len(sock.recv(2048)) > _VALUE_BYTES:
            count += 1
            sock.send(next(packets))
    for _ in range(_IN_FLIGHT):
        sock.recv(2048)
    return count / elapsed


def gets(rounds):
    with ExitStack() as stack:
        network = stack.enter_context(Worker("servers", "network", 20)).take("listening")["ports"]
        ours = stack.enter_context(Process("dht", *private(f"127.0.0.1:{network[0]}")))
        ports = {"ours": int(ours.expect("listening")["addrs"][0].rpartition(":")[2])}
        for name in ("kademlia", "libtorrent"):
            server = stack.enter_context(Worker("servers", name, *network))
            ports[name] = server.take("listening")["port"]
        time.sleep(3)
        measures = {}
        for name, port in ports.items():
            sock = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
            sock.connect(("127.0.0.1", port))
            sock.settimeout(5)
            store = _store_kademlia if name == "kademlia" else _store_mainline
            measures[name] = functools.partial(_rate, sock, [store(sock) for _ in range(_VALUES)])
        rates = in_turn(rounds, measures)
    label = "DHT server, gets a second"
    yield row(
        label, rates["ours"], "kademlia, the value alone", rates["kademlia"], is_equal_work=False
    )
    yield row(SAME, rates["ours"], "libtorrent", rates["libtorrent"])
