"""A relay that is out of order is reported."""

import dataclasses
import math
import socket

import pytest
import trio

from rendezvous import State
from rendezvous.transport import iroh_relay
from tests.support.commands import Process, private, run
from tests.support.lab import LOOPBACK, start_member, until
from tests.transport.test_iroh import isolated


async def test_the_fault_comes_and_goes_with_the_relay(nursery, autojump_clock):
    is_up, reports = True, []

    async def online():
        await trio.sleep(0 if is_up else math.inf)

    watch = iroh_relay.RelayWatch(online, "https://me:hunter2@relay.example.org/?token=hunter2")
    nursery.start_soon(watch.check_forever)
    nursery.start_soon(watch.report_forever, reports.append)
    for is_up in (True, False, True):  # noqa: B007
        await trio.sleep(60)
    before, fault, after = reports
    assert before is after is None
    assert "relay.example.org" in fault and "hunter2" not in fault


@pytest.fixture(params=["refuses", "hangs"])
def broken_relay(request):
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        if request.param == "hangs":
            server.listen()
        yield f"127.0.0.1:{server.getsockname()[1]}"


@isolated
async def test_a_broken_relay_shows_in_the_status_alone_or_joined(
    nursery, monkeypatch, broken_relay
):
    monkeypatch.setattr(iroh_relay, "PATIENCE_SECONDS", 1.0)
    config = dataclasses.replace(LOOPBACK, relay=f"http://{broken_relay}")
    member = await start_member(nursery, config)
    await until(lambda: f"the relay at {broken_relay}" in member.topic.status.detail)
    await start_member(nursery, dataclasses.replace(LOOPBACK, peers=[member.contact]))
    await until(lambda: member.topic.status.state is State.JOINED)
    assert "check --relay" in member.topic.status.detail


@isolated
def test_a_broken_relay_fails_the_doctor(broken_relay):
    with Process("dht", "--listen", "127.0.0.1:0") as dht:
        router = dht.expect("listening")["addrs"][0]
        result = run("doctor", *private(router), "--relay", f"http://{broken_relay}")
    (failed,) = (line for line in result.stdout.decode().splitlines() if line.startswith("failed"))
    assert result.returncode == 1 and f"the relay at {broken_relay} refuses us or" in failed
