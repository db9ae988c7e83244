"""Two nodes from copies of one data directory, and restarts that must not be taken for that."""

import shutil

import pytest
import trio

from rendezvous import NeighborDown, Peer, Status
from tests.support.lab import talk, until


def alarms(caplog):
    return [record.message for record in caplog.records if "two nodes" in record.message]


async def start_twins(lab, tmp_path):
    third = await lab.add()
    first = await lab.add(data_dir=tmp_path / "a")
    await until(lambda: first.topic.neighbors)
    await trio.sleep(10)
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    second = await lab.add(data_dir=tmp_path / "b")
    await trio.sleep(30)
    return third, first, second


async def test_the_first_twin_keeps_its_place_and_all_three_warn(lab, tmp_path, caplog):
    third, first, second = await start_twins(lab, tmp_path)
    reasons = [event.reason for event in third.seen(NeighborDown)]
    assert reasons == ["it restarted", "two nodes run with its id"]
    await talk(first, third)
    assert not second.topic.neighbors
    assert "another node that runs with our id" in second.seen(Status)[-1].detail
    said = alarms(caplog)
    assert len(said) == 3
    for words in (f"the id {first.id.hex()[:8]}", "keeps this one", "keeps the other one"):
        assert any(words in line for line in said)


@pytest.mark.parametrize("end", ["stop", "kill"])
async def test_a_twin_is_accepted_once_the_other_has_gone(lab, tmp_path, end):
    third, first, second = await start_twins(lab, tmp_path)
    await getattr(first, end)()
    await until(lambda: second.topic.neighbors, 30)
    await talk(second, third)


async def test_quick_restarts_take_over_at_once_and_raise_no_alarm(lab, tmp_path, caplog):
    third = await lab.add(dht_routers=[])
    for _ in range(12):
        member = await lab.add(dht_routers=[], data_dir=tmp_path, peers=[third.contact])
        await until(lambda m=member: m.topic.neighbors, 1.5)
        await member.kill()
    assert [event.reason for event in third.seen(NeighborDown)] == ["it restarted"] * 11
    assert not alarms(caplog)


async def test_a_late_handshake_of_the_last_run_does_not_disturb_this_one(lab, tmp_path, caplog):
    third = await lab.add(dht_routers=[])
    old = await lab.add(dht_routers=[], data_dir=tmp_path, peers=[third.contact])
    await until(lambda: old.topic.neighbors)
    courier = await lab.add(dht_routers=[])
    wire = await courier.parts.links._transport.connect(Peer.parse(third.contact).addrs[0])
    await wire.secure()
    _, proof = await old.parts.links._handshake.dial(wire, third.id)
    await old.kill()
    new = await lab.add(dht_routers=[], data_dir=tmp_path, peers=[third.contact])
    await until(lambda: new.topic.neighbors)
    wire.send(proof)
    await trio.sleep(2)
    assert (new.seen(NeighborDown), alarms(caplog)) == ([], [])


async def test_a_stranger_cannot_raise_the_alarm(lab, caplog):
    we, stranger = await lab.add(dht_routers=[]), await lab.add(dht_routers=[])
    link = await stranger.parts.links.connect(Peer.parse(we.contact))
    link.tell_of_twin(is_kept=True)
    assert await link.confirm()
    assert not alarms(caplog)
