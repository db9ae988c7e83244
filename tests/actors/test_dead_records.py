"""Records of members that have gone must not hide those that are there."""

import json

import pytest
import trio

from rendezvous import JoinFailed, NeighborDown, State
from rendezvous.sim._mainline import ROUTER
from rendezvous.swarm import remembered
from rendezvous.testing import open_local_dht
from tests.support.lab import components, start_member, until


async def end(member, is_clean, data_dir=None):
    """A kill in this process still runs the last save of the members, so that is undone."""
    saved = {file: file.read_bytes() for file in data_dir.glob("members/*")} if data_dir else {}
    await (member.stop() if is_clean else member.kill())
    if data_dir and not is_clean:
        for file in data_dir.glob("members/*"):
            file.write_bytes(saved.get(file, b""))


@pytest.mark.parametrize("is_clean", [True, False], ids=["left", "killed"])
async def test_each_member_of_a_rolling_restart_is_back_at_once(lab, is_clean):
    await lab.sleep_until_second(0)
    members = await lab.add_swarm(6)
    await trio.sleep(5)
    for number in range(6):
        await end(members[number], is_clean)
        members[number] = await lab.add()
        await until(lambda n=number: members[n].topic.neighbors, 5)
        await trio.sleep(3)
    await until(lambda: components(members) == [6], 15)


async def test_a_swarm_stays_findable_when_its_publishers_die(lab):
    await lab.sleep_until_second(0)
    publishers = await lab.add_swarm(5)
    await trio.sleep(8)
    others = [await lab.add() for _ in range(2)]
    await until(lambda: all(other.topic.neighbors for other in others))
    await trio.sleep(5)
    for member in publishers:
        await member.kill()
    await trio.sleep(15)
    newcomer = await lab.add(host=lab.world.add_host(nat="home"))  # Nobody can come to it.
    await until(lambda: newcomer.topic.neighbors, 4)


@pytest.mark.parametrize("is_clean", [True, False], ids=["left", "killed"])
async def test_a_fresh_pair_meets_after_many_short_runs(lab, is_clean):
    await lab.sleep_until_second(0)
    for _ in range(3):
        runs = [await lab.add(host=lab.world.add_host(nat=f"{n}")) for n in range(5)]
        await trio.sleep(12)
        for member in runs:
            await end(member, is_clean)
    a, b = await lab.add(), await lab.add()
    await until(lambda: a.topic.neighbors == {b.id}, 10)


async def test_a_withdrawn_record_is_not_dialled(lab):
    await lab.sleep_until_second(0)
    leaver = await lab.add(hidden=True)
    await trio.sleep(10)
    await leaver.stop()
    newcomer = await lab.add(hidden=True)
    await trio.sleep(10)
    assert (newcomer.topic.status.state, newcomer.seen(JoinFailed)) == (State.NOBODY_HERE, [])


async def test_a_neighbour_that_left_cleanly_is_not_blamed_on_a_firewall(lab):
    await lab.sleep_until_second(0)
    first = await lab.add()  # It has slot 0, which cannot be withdrawn.
    await trio.sleep(6)
    second = await lab.add()
    await until(lambda: second.topic.neighbors)
    await first.stop()
    await trio.sleep(15)
    assert second.topic.status.state is State.NOBODY_HERE


async def test_members_behind_nat_all_stay_with_the_one_that_they_can_dial(lab):
    public = await lab.add()
    homes = [await lab.add(host=lab.world.add_host(nat=f"{n}")) for n in range(9)]
    await trio.sleep(30)
    evictions = len(public.seen(NeighborDown))
    await trio.sleep(70)
    assert public.topic.neighbors == {home.id for home in homes}
    assert len(public.seen(NeighborDown)) == evictions


@pytest.mark.parametrize("is_clean", [True, False], ids=["left", "killed"])
async def test_a_node_dials_its_last_neighbours_with_no_dht(lab, tmp_path, is_clean):
    stayer, mover = await lab.add(), await lab.add(data_dir=tmp_path)
    await until(lambda: mover.topic.neighbors)
    await trio.sleep(1)
    await end(mover, is_clean, tmp_path)
    mover = await lab.add(data_dir=tmp_path, dht_routers=[])
    await until(lambda: mover.topic.neighbors == {stayer.id}, 2)


@pytest.mark.parametrize(
    ("change", "is_dialled"),
    [
        ({}, True),
        ({"routers": []}, True),
        ({"routers": None}, False),
        ({"routers": ["another.sim:6881"]}, False),
        ({"version": 2}, False),
        ({"members": [{"id": "00"}]}, False),
    ],
)
async def test_members_from_another_network_or_a_damaged_file_are_passed_over(
    lab, tmp_path, change, is_dialled
):
    await lab.add()
    mover = await lab.add(data_dir=tmp_path)
    await until(lambda: mover.topic.neighbors)
    await mover.stop()
    (file,) = (tmp_path / "members").iterdir()
    assert (saved := json.loads(file.read_text()))["routers"] == [ROUTER]
    file.write_text(json.dumps(saved | change))
    lab.world.dht.set_up(False)
    mover = await lab.add(data_dir=tmp_path)
    await trio.sleep(5)
    assert bool(mover.topic.neighbors) == is_dialled


async def test_members_that_were_last_seen_over_a_week_ago_are_forgotten(lab, tmp_path):
    await lab.add()
    mover = await lab.add(data_dir=tmp_path)
    await until(lambda: mover.topic.neighbors)
    await mover.stop()
    (file,) = (tmp_path / "members").iterdir()
    saved = json.loads(file.read_text())
    saved["members"][0]["seen"] -= 8 * 86400
    file.write_text(json.dumps(saved))
    mover = await lab.add(data_dir=tmp_path, dht_routers=[])
    await trio.sleep(5)
    assert not mover.topic.neighbors


async def test_a_neighbour_of_long_standing_is_still_remembered_after_a_kill(
    lab, tmp_path, monkeypatch
):
    monkeypatch.setattr(remembered, "_KEPT_SECONDS", 70.0)  # A week would take too long.
    stayer = await lab.add(dht_routers=[])
    mover = await lab.add(data_dir=tmp_path, dht_routers=[], peers=[stayer.contact])
    await trio.sleep(100)
    await end(mover, False, tmp_path)
    mover = await lab.add(data_dir=tmp_path, dht_routers=[])
    await until(lambda: mover.topic.neighbors == {stayer.id}, 2)


@pytest.mark.scenarios
async def test_a_rolling_restart_on_real_sockets(nursery):
    async with open_local_dht(1) as dht:
        members = [await start_member(nursery, dht.config()) for _ in range(6)]
        await until(lambda: components(members) == [6])
        for number in range(12):
            await end(members[number % 6], is_clean=number % 4 < 2)
            members[number % 6] = await start_member(nursery, dht.config())
            await until(lambda n=number: members[n % 6].topic.neighbors, 20)
        for member in members:
            await member.stop()
