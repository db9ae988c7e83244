"""Turns `random_faults` into the plain actions that a seed picks."""

import dataclasses
from collections.abc import Iterator, Sequence
from random import Random

from . import _actions as actions
from ._scenario import Scenario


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
    yield actions.Loss(at=until, share=settings.network.loss)
    yield actions.DhtUp(at=until)
    yield actions.Heal(at=until)


def _pick(at: float, until: float, groups: Sequence[str], random: Random) -> actions.Action:
    count, down_for = random.randint(1, 3), min(random.uniform(0, 60), until - at)
    faults: list[actions.Action] = [
        actions.Restart(at=at, count=count, down_for=down_for),
        actions.Restart(at=at, count=count, down_for=min(down_for, 1)),
        actions.NewAddress(at=at, count=count),
        actions.Loss(at=at, share=random.choice((0.0, 0.02, 0.2))),
        actions.DhtDown(at=at),
        actions.DhtUp(at=at, new_address=random.random() < 0.3),
        actions.Heal(at=at),
    ]
    for _ in range(3 * (len(groups) > 1)):
        shuffled, parts = random.sample(groups, len(groups)), random.randint(2, len(groups))
        sides = [shuffled[side::parts] for side in range(parts)]
        one_way, dht = random.random() < 0.3, random.choice(("shared", "first", "split"))
        faults.append(actions.Partition(at=at, sides=sides, one_way=one_way, dht=dht))
    return random.choice(faults)
