"""From the call that opens a topic to the first neighbour, on DHTs of 20 nodes.

Each sample is a new process, already loaded, on a new topic. We and the Rust reference use
libtorrent's nodes, and hyperswarm its own. The reference's endpoint is online before its clock
starts; ours is not.
"""

import functools
import math
import secrets
import subprocess
import time
from contextlib import ExitStack, contextmanager

from .programs import Worker
from .table import SAME, in_turn, row

NODES, SILENT = 20, 8
_GIVE_UP_SECONDS = 30
_SETTLE_SECONDS = 12
_RELAY = "127.0.0.1:3340"


@contextmanager
def _dhts(is_silent):
    with ExitStack() as stack:
        servers = {"mainline": "servers", "hyper": "hyperswarm"}
        workers = {k: stack.enter_context(Worker(n, "network", NODES)) for k, n in servers.items()}
        ports = {kind: worker.take("listening")["ports"] for kind, worker in workers.items()}
        if is_silent:
            stack.enter_context(_silenced([p for each in ports.values() for p in each[-SILENT:]]))
        yield ports


def _start(stack, name, topic, dhts):
    arguments = {
        "ours": ("discover", topic, f"127.0.0.1:{dhts['mainline'][0]}"),
        "Rust": ("member", topic, f"http://{_RELAY}", "on-cue"),
        "hyperswarm": ("discover", topic, dhts["hyper"][0]),
    }[name]
    (worker := stack.enter_context(Worker(name, *arguments))).take("listening")
    return worker


def _meet(name, topic, count, dhts):
    with ExitStack() as stack:
        workers = [_start(stack, name, topic, dhts) for _ in range(count)]
        time.sleep(0.1)
        started_at = time.perf_counter()
        for worker in workers:
            worker.tell("go")
        try:
            for worker in workers:
                worker.take("neighbor_up", _GIVE_UP_SECONDS)
        except TimeoutError:
            return math.inf
        return 1000 * (time.perf_counter() - started_at)


def _live(names, rounds, is_silent):
    with _dhts(is_silent) as dhts, ExitStack() as stack:
        topics = {name: [secrets.token_hex(8) for _ in range(rounds)] for name in names}
        for name in names:
            for topic in topics[name]:
                _start(stack, name, topic, dhts).tell("go")
        time.sleep(_SETTLE_SECONDS)

        def join(name):
            return _meet(name, topics[name].pop(), 1, dhts)

        return in_turn(rounds, {name: functools.partial(join, name) for name in names})


def _together(names, rounds, is_silent):
    def start(name):
        # libtorrent lists whoever has put, so earlier samples would linger as silent nodes.
        with _dhts(is_silent) as dhts:
            return _meet(name, secrets.token_hex(8), 2, dhts)

    return in_turn(rounds, {name: functools.partial(start, name) for name in names})


@contextmanager
def _silenced(ports):
    """They stay in the others' tables, as dead nodes do."""
    match = f"udp dport {{ {', '.join(map(str, ports))} }}"
    rule = f"table ip quiet {{ chain in {{ type filter hook input priority 0; {match} drop; }}; }}"
    subprocess.run(["nft", rule], check=True)
    try:
        yield
    finally:
        subprocess.run(["nft", "delete table ip quiet"], check=True)


def first_neighbor(rounds):
    names = ("ours", "Rust", "hyperswarm")
    with Worker("Rust", "relay", _RELAY) as relay:
        relay.take("listening")
        for is_silent in (False, True):
            for label, case in (("a live topic", _live), ("two starting together", _together)):
                ms = case(names, rounds, is_silent)
                label = f"First neighbour, ms: {label}" + ", 40% silent" * is_silent
                yield row(label, ms["ours"], "Rust reference", ms["Rust"])
                yield row(SAME, ms["ours"], "hyperswarm", ms["hyperswarm"])
