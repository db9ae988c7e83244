import pytest
import trio

from rendezvous import BootstrapConfig, PublisherConfig, State, Status
from rendezvous.dht.lookup import Lookup
from tests.support.lab import OTHER_SECRET, until


async def state_becomes(member, state, seconds=60):
    await until(lambda: member.topic.status.state is state, seconds, 0.25)
    return member.topic.status.detail


@pytest.mark.parametrize("second", [0, 20, 57, 58.5, 59.9])
async def test_two_peers_that_start_together_meet_at_any_second(lab, second):
    await lab.sleep_until_second(second)
    a, b = await lab.add(), await lab.add()
    await until(lambda: a.topic.neighbors == {b.id}, 10)


async def test_peers_that_start_on_either_side_of_a_minute_meet(lab):
    await lab.sleep_until_second(59.9)
    a = await lab.add()
    await trio.sleep(0.2)
    b = await lab.add()
    await until(lambda: a.topic.neighbors == {b.id}, 10)


async def test_the_first_record_is_dialled_while_other_lookups_go_on(lab, monkeypatch):
    founder, step = await lab.add(), Lookup.step
    await trio.sleep(10)

    async def step_without_end(lookup):
        if not (goes_on := await step(lookup)) and lookup._method == b"get":
            await trio.sleep_forever()
        return goes_on

    # From here on no get ends, so a record that any layer holds back until then is never dialled.
    monkeypatch.setattr(Lookup, "step", step_without_end)
    newcomer = await lab.add(host=lab.world.add_host(nat="home"))
    await until(lambda: newcomer.topic.neighbors, 5)
    assert newcomer.topic.neighbors == {founder.id}


async def test_it_starts_again_when_the_last_neighbour_goes(lab):
    quiet = {"publisher": PublisherConfig(enabled=False)}
    a, b = await lab.add_swarm(2, **quiet)
    await trio.sleep(300)
    await b.stop()
    await state_becomes(a, State.NOBODY_HERE, 10)
    newcomer = await lab.add(**quiet)
    await until(lambda: a.topic.neighbors == {newcomer.id}, 10)


async def test_older_records_first_finds_a_peer_that_published_two_minutes_ago(lab):
    off = {"publisher": PublisherConfig(enabled=False)}
    await lab.add_swarm(2, **off)
    await trio.sleep(125)
    outcomes = []
    for older in (False, True):
        bootstrap = BootstrapConfig(
            check_older_records_first_on_startup=older,
            probe_clock=False,
            publish_record_on_startup=False,
        )
        newcomer = await lab.add(bootstrap=bootstrap, host=lab.world.add_host(nat="home"), **off)
        await trio.sleep(5)
        outcomes.append(bool(newcomer.topic.neighbors))
        await newcomer.stop()
    assert outcomes == [False, True]


async def test_the_publisher_keeps_a_swarm_findable_unless_it_is_off(lab):
    found = []
    for enabled in (True, False):
        members = await lab.add_swarm(2, publisher=PublisherConfig(enabled=enabled))
        await trio.sleep(300)
        members.append(await lab.add(bootstrap=BootstrapConfig(probe_clock=False)))
        await trio.sleep(10)
        found.append(bool(members[-1].topic.neighbors))
        for member in members:
            await member.stop()
    assert found == [True, False]


async def test_status_says_when_the_dht_is_unreachable_and_recovers_unaided(lab):
    lab.world.dht.set_up(False)
    a = await lab.add()
    assert "UDP" in await state_becomes(a, State.DHT_UNREACHABLE, 5)
    await trio.sleep(600)
    lab.world.dht.set_up(True)
    await state_becomes(a, State.NOBODY_HERE)
    await lab.add()
    await state_becomes(a, State.JOINED)
    assert [status.state for status in a.seen(Status)][:3] == [
        "searching",
        "dht_unreachable",
        "nobody_here",
    ]


async def test_status_says_when_our_secret_cannot_open_the_records(lab):
    await lab.add()
    await trio.sleep(10)
    assert "secret" in await state_becomes(
        await lab.add(secret=OTHER_SECRET), State.WRONG_SECRET, 10
    )


@pytest.mark.parametrize("second", [5, 50])
async def test_a_member_left_behind_by_a_change_of_secret_is_told_of_the_secret(lab, second):
    behind, *others = await lab.add_swarm(3)
    await lab.sleep_until_second(second)
    for member in others:
        member.topic.change_secret(OTHER_SECRET)
    assert "was changed" in await state_becomes(behind, State.WRONG_SECRET, 20)
    await trio.sleep(150)
    assert not [status for status in behind.seen(Status) if "firewall" in status.detail]


async def test_status_says_when_peers_are_found_but_unreachable(lab):
    a, b = [await lab.add(host=lab.world.add_host(nat=name)) for name in ("here", "there")]
    detail = await state_becomes(a, State.PEERS_UNREACHABLE, 20)
    assert str(b.id)[:8] in detail and "--relay" in detail


@pytest.mark.parametrize("offset", [600, -600, 420, 3600])
async def test_status_names_a_wrong_clock(lab, offset):
    await lab.add_swarm(2)
    late = await lab.add(host=lab.world.add_host(clock_offset=offset))
    assert f"{abs(offset)} s" in await state_becomes(late, State.CLOCK_SKEW, 300)


async def test_status_names_a_clock_that_was_never_set(lab):
    await state_becomes(
        await lab.add(host=lab.world.add_host(clock_offset=-1.8e9)), State.CLOCK_SKEW, 1
    )


@pytest.mark.parametrize("second", [5, 45])
async def test_peers_90_s_apart_meet_and_talk(lab, second):
    await lab.sleep_until_second(second)
    a, b = await lab.add(), await lab.add(host=lab.world.add_host(clock_offset=90))
    await a.topic.broadcast(b"from the past")
    await b.topic.broadcast(b"from the future")
    await until(lambda: a.payloads and b.payloads, 20)
