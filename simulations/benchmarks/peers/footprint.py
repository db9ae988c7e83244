"""What it costs to import, and to sit joined."""

import functools
import subprocess
import sys
import time
from contextlib import ExitStack

import psutil

from tests.support.commands import Process, private

from .messages import Group
from .programs import PEERS_PYTHON, Worker
from .table import in_turn, row

_IDLE_SECONDS = 60


def _import_ms(python, modules):
    script = (
        f"import time; t = time.perf_counter(); import {modules}; print(time.perf_counter() - t)"
    )
    return 1000 * float(subprocess.check_output([python, "-c", script], timeout=60))


def importing(rounds):
    measures = {
        "ours": functools.partial(_import_ms, sys.executable, "rendezvous"),
        "theirs": functools.partial(_import_ms, PEERS_PYTHON, "libp2p, libp2p.pubsub.gossipsub"),
    }
    in_turn(1, measures)  # The first reads the files from the disk.
    ms = in_turn(2 * rounds, measures)
    yield row("Import, ms", ms["ours"], "py-libp2p", ms["theirs"])


def _cpu(processes):
    return [sum(psutil.Process(each.popen.pid).cpu_times()[:2]) for each in processes]


def _mib(processes):
    return [psutil.Process(each.popen.pid).memory_info().rss / 2**20 for each in processes]


def _since(now, then):
    return [one - other for one, other in zip(now, then, strict=True)]


def idle(rounds):
    """Each figure has two samples: the two ends of a pair."""
    with ExitStack() as stack:
        ports = stack.enter_context(Worker("servers", "network", 20)).take("listening")["ports"]
        router = f"127.0.0.1:{ports[0]}"
        joins = [stack.enter_context(Process("join", "idle", *private(router))) for _ in range(2)]
        theirs = stack.enter_context(Group("py-libp2p")).link().workers
        for each in joins:
            each.expect("neighbor_up")
        started_at, before = time.monotonic(), _cpu(joins)
        time.sleep(_IDLE_SECONDS)
        elapsed = time.monotonic() - started_at
        percent = [100 * used / elapsed for used in _since(_cpu(joins), before)]
        yield row("Idle memory of `join`, MiB", _mib(joins), "py-libp2p", _mib(theirs))
    yield row("Idle CPU, joined, % of a core", percent)
