"""Holds the simulator's lines and buffers against Linux's TCP on a shaped link."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from rendezvous._base.tasks import open_background
from rendezvous.identity import Certificate
from rendezvous.sim import NetworkModel
from rendezvous.sim._time import run_virtually
from rendezvous.sim._world import open_world
from tests.support import wire_trials
from tests.support.commands import Process, wait_for
from tests.support.shaped import ShapedNetwork
from tests.support.wire_trials import KIB

pytestmark = pytest.mark.namespaces

CASES = [
    # The trial, bit/s, the round trip, the direction of the slow line, and bytes to send.
    ("transfer", 256e3, 0.1, "up", 200 * KIB),
    ("transfer", 10e6, 0.05, "down", 1024 * KIB),
    ("share", 1e6, 0.1, "up", 400 * KIB),
    ("overtake", 256e3, 0.1, "up", 200 * KIB),
    ("overtake", 1e6, 0.1, "down", 600 * KIB),
    ("absorb", 1e6, 0.1, "up", 1024 * KIB),
]
TOLERANCES = {
    "round_trip_s": {"abs": 0.02},  # The simulator rounds each way up to 5 ms.
    "transfer_s": {"rel": 0.1},
    "bytes_forth": {"rel": 0.02},
    "bytes_back": {"rel": 0.3},  # Linux acknowledges more often at the start and after a loss.
    "first_of_two_s": {"rel": 0.4},  # Real connections share a drop-tail queue less evenly.
    "second_of_two_s": {"rel": 0.15},
    "beside_bulk_s": {"rel": 0.3},
    "absorbed_bytes": {"rel": 0.3},
}


def start(host, name, *arguments):
    program = [sys.executable, wire_trials.__file__]
    return Process(name, host.address, *arguments, inside=host, program=program, flag=False)


def on_real_link(trial, rate, round_trip, side, size):
    """`side` says whether the sender or the receiver is the one behind the slow line."""
    with ShapedNetwork("cubic") as network:
        slow, fast = network.add_host(rate, round_trip), network.add_host()
        sender, receiver = (slow, fast) if side == "up" else (fast, slow)
        with start(receiver, "serve") as server:
            server.expect("listening")
            with start(sender, trial, receiver.address, size) as client:
                figures = client.expect("measured")["figures"]
                return {**figures, **line_bytes(trial, slow, side)}


def in_model(trial, rate, round_trip, side, size):
    async def main():
        async with (
            open_world(network=NetworkModel(jitter=0)) as world,
            open_background() as nursery,
        ):
            slow = world.add_host(up=rate, down=rate, round_trip=round_trip)
            fast = world.add_host(round_trip=0)
            sender, receiver = (slow, fast) if side == "up" else (fast, slow)
            near, far = (host.bind(None, Certificate.generate())[0] for host in (sender, receiver))
            with receiver.running():
                nursery.start_soon(wire_trials.serve, far, lambda: receiver.pause(60))
            figures = await wire_trials.run_trial(near, trial, receiver.interface.ip, size)
            return {**figures, **line_bytes(trial, slow, side)}

    return run_virtually(main, seed=1)


def line_bytes(trial, slow, side):
    forth, back = (slow.bytes_up, slow.bytes_down)[:: 1 if side == "up" else -1]
    return {"bytes_forth": forth, "bytes_back": back} if trial == "transfer" else {}


def test_the_model_agrees_with_a_real_shaped_link():
    """`pytest -s` shows the figures."""
    with ThreadPoolExecutor(3) as pool:
        measured = list(pool.map(lambda case: on_real_link(*case), CASES))
    misses = []
    for case, real in zip(CASES, measured, strict=True):
        for name, modelled in in_model(*case).items():
            print(line := f"{case} {name}: real {real[name]:.6g}, model {modelled:.6g}")
            if modelled != pytest.approx(real[name], **TOLERANCES[name]):
                misses.append(line)
    assert not misses


def test_a_blackout_drops_a_hosts_packets_in_silence_and_the_rig_cleans_up():
    with ShapedNetwork() as network:
        slow, fast = network.add_host(1e6, 0.02), network.add_host()
        fast.blackout(False)
        slow.blackout()
        with start(fast, "serve") as server:
            server.expect("listening")
            with start(slow, "transfer", fast.address, KIB) as client:
                wait_for(lambda: slow.bytes_up > 0, steady=0.5)
                assert (fast.bytes_down, slow.bytes_down, client.popen.poll()) == (0, 0, None)
                slow.blackout(False)
                client.expect("measured")
                assert fast.bytes_down > KIB
    left = subprocess.check_output(["ip", "netns", "list"], text=True).split()
    assert slow.name not in left and fast.name not in left
