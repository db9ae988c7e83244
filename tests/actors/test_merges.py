"""Two groups that formed apart have no old link to redial, so only a merge can join them."""

import pytest
import trio

from rendezvous import BubbleMergeConfig, OverlapMergeConfig, PublisherConfig
from tests.support.lab import components, until


async def two_groups(lab, size, *, bubble, overlap, announce=False):
    settings = {
        "publisher": PublisherConfig(announce=announce),
        "bubble_merge": BubbleMergeConfig(enabled=bubble),
        "overlap_merge": OverlapMergeConfig(enabled=overlap),
    }
    sides = [[lab.world.add_host() for _ in range(size)] for _ in range(2)]
    lab.world.partition(*sides, dht="split")
    groups = []
    for hosts in sides:
        groups.append([await lab.add(host=hosts[0], **settings)])
        for host in hosts[1:]:
            member = await lab.add(host=host, peers=[groups[-1][0].contact], **settings)
            await member.topic.wait_joined()
            groups[-1].append(member)
    for group in groups:  # Fill every view, so that size alone decides the bubble rule.
        for member in group:
            await member.topic.join_peers([other.contact for other in group])
    await trio.sleep(20)
    everyone = [*groups[0], *groups[1]]
    assert components(everyone) == [size, size]
    assert {len(member.topic.neighbors) for member in everyone} == {size - 1}
    return groups, everyone


async def heals(lab, everyone):
    lab.world.heal()
    with trio.move_on_after(420):
        await until(lambda: len(components(everyone)) == 1, 421, 1)
    return len(components(everyone)) == 1


@pytest.mark.parametrize("bubble", [True, False])
async def test_only_the_bubble_merge_sees_two_small_quiet_groups(lab, bubble):
    _, everyone = await two_groups(lab, 2, bubble=bubble, overlap=True)
    assert await heals(lab, everyone) == bubble


@pytest.mark.parametrize("overlap", [True, pytest.param(False, marks=pytest.mark.scenarios)])
async def test_only_the_overlap_merge_sees_two_full_groups_that_talk(lab, overlap):
    groups, everyone = await two_groups(lab, 5, bubble=True, overlap=overlap)
    for number, group in enumerate(groups):
        await group[0].topic.broadcast(b"said in %d" % number)
    assert await heals(lab, everyone) == overlap


@pytest.mark.parametrize("announce", [True, pytest.param(False, marks=pytest.mark.scenarios)])
async def test_only_announcements_expose_two_full_quiet_groups(lab, announce):
    _, everyone = await two_groups(lab, 5, bubble=True, overlap=True, announce=announce)
    assert await heals(lab, everyone) == announce


async def test_a_small_healthy_swarm_never_merges_with_itself(lab):
    members = await lab.add_swarm(3)
    for number in range(300):
        await members[number % 3].topic.broadcast(b"%d" % number)
        await trio.sleep(1)
    assert [member.topic.statistics().merge_joins for member in members] == [0, 0, 0]
