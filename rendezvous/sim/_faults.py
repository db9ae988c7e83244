"""Turns `random_faults` into the plain actions that a seed picks."""

import dataclasses
from collections.abc import Iterator, Sequence
from random import Random

from . import _actions as actions
from ._scenario import Scenario
from ._time import TICK_SECONDS

_MAX_PAUSE_SECONDS = 30.0
"""The longest absence that a member is promised to come through with nothing lost."""
_RATES = ("128kbit", "256kbit", "1mbit", "10mbit", "unlimited")
"""From a throttled phone to an office."""


def with_faults_picked(scenario: Scenario, seed: int) -> Scenario:
    random, picked = Random(f"{seed} faults"), list[actions.Action]()
    for action in scenario.actions:
        if isinstance(action, actions.RandomFaults):
            picked += _pick_all(action, scenario, random)
        else:
            picked.append(action)
    return dataclasses.replace(scenario, actions=tuple(picked))


def _pick_all(
    plan: actions.RandomFaults, scenario: Scenario, random: Random
) -> Iterator[actions.Action]:
    settings, groups = scenario.settings, [group.name for group in scenario.groups]
    at, until = plan.at, min(plan.until, settings.duration)
    steps_left = random.sample(groups, len(groups))
    while (at := at + random.expovariate(1 / plan.every)) < until:
        if steps_left and random.random() < 0.1:
            # Each clock steps once at most, so that any two stay within the tolerance.
            by = random.uniform(-0.4, 0.4) * settings.config.clock_tolerance
            yield actions.ClockStep(at=at, group=steps_left.pop(), by=by)
        else:
            yield _pick(at, until, groups, random)
    for group in scenario.groups:
        up, down = group.bandwidth_up, group.bandwidth_down
        yield actions.Bandwidth(at=until, group=group.name, up=up, down=down)
    yield actions.Loss(at=until, share=settings.network.loss)
    yield actions.DhtUp(at=until)
    yield actions.Heal(at=until)


def _pick(at: float, until: float, groups: Sequence[str], random: Random) -> actions.Action:
    count, down_for = random.randint(1, 3), min(random.uniform(0, 60), until - at)
    # The clock rounds up both the start of a pause and its end.
    longest_pause = min(_MAX_PAUSE_SECONDS, max(until - at - 3 * TICK_SECONDS, 0))
    up, down = sorted(random.choices(_RATES, k=2), key=_RATES.index)
    faults: list[actions.Action] = [
        actions.Restart(at=at, count=count, down_for=down_for),
        actions.Restart(at=at, count=count, down_for=min(down_for, 1)),
        actions.NewAddress(at=at, count=count),
        actions.Loss(at=at, share=random.choice((0.0, 0.02, 0.2))),
        actions.DhtDown(at=at),
        actions.DhtUp(at=at, new_address=random.random() < 0.3),
        actions.Heal(at=at),
        actions.Pause(at=at, count=count, duration=random.uniform(0, longest_pause)),
        actions.Pause(at=at, count=1, duration=random.uniform(0, longest_pause)),
        actions.Bandwidth(at=at, count=count, up=up, down=down),
        actions.Bandwidth(at=at, count=1, up=up, down=up),
    ]
    for _ in range(3 * (len(groups) > 1)):
        shuffled, parts = random.sample(groups, len(groups)), random.randint(2, len(groups))
        sides = [shuffled[side::parts] for side in range(parts)]
        one_way, dht = random.random() < 0.3, random.choice(("shared", "first", "split"))
        faults.append(actions.Partition(at=at, sides=sides, one_way=one_way, dht=dht))
    return random.choice(faults)
