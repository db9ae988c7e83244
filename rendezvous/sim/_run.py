"""Plays a scenario."""

import dataclasses
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from random import Random

import trio

from .._base.clock import unix_minute
from .._base.tasks import open_background
from ..dht import MAX_SEQ, MutableItem
from ..discovery import open_dht
from ..topic import topic_parts
from . import _actions as actions
from ._faults import with_faults_picked
from ._internet import on_model_dht
from ._member import PROFILES, TOPIC, Member
from ._observer import NUMBER_BYTES, Observer
from ._result import Result
from ._rogue import CLOCK_OFFSET_SECONDS, run_rogue
from ._scenario import Expectation, Group, Scenario, load_scenario
from ._time import run_virtually
from ._world import EPOCH, World, open_world
from .trace import trace_hash

_STEP_SECONDS = 0.5
_SAMPLES = 300


def run(
    scenario: Scenario | str | os.PathLike[str],
    *,
    seed: int = 0,
    profile: str = "default",
    progress: Callable[[float], None] | None = None,
) -> Result:
    """Play a scenario in virtual time, and return what was measured.

    Args:
        scenario: A `Scenario`, the path of a TOML file, or the name of a shipped scenario.
        seed: The same seed repeats a run exactly.
        profile: `default`, or `reference` for a model of distributed-topic-tracker's discovery.
        progress: A function that is told the share of the run that is done.

    Raises:
        ConfigError: The scenario or the profile is unknown or malformed.
    """
    actions.check_choice("profile", profile, PROFILES)
    played = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    played = with_faults_picked(played, seed)
    settings, random = played.settings, Random(f"{seed} scenario")
    second = random.uniform(0, 60) if settings.start_second is None else settings.start_second
    # Another minute for each seed puts the slots on other nodes of the DHT.
    epoch = EPOCH + 60 * random.randrange(1_000_000) + second

    async def main() -> Result:
        async with (
            open_world(seed, settings.network, settings.dht, epoch) as world,
            open_background() as nursery,
        ):
            return await _Play(played, profile, world, nursery, random, Path(folder)).run(progress)

    with tempfile.TemporaryDirectory() as folder:
        return run_virtually(main, seed)


class _Play:
    def __init__(
        self,
        scenario: Scenario,
        profile: str,
        world: World,
        nursery: trio.Nursery,
        random: Random,
        folder: Path,
    ) -> None:
        self._scenario = scenario
        self._profile = profile
        self._world = world
        self._nursery = nursery
        self._random = random
        self._folder = folder
        self._config = on_model_dht(scenario.settings.config)
        self._observer = Observer(scenario.settings.settle)
        self._failures: list[str] = []

    async def run(self, progress: Callable[[float], None] | None) -> Result:
        scenario, observer, world = self._scenario, self._observer, self._world
        duration = scenario.settings.duration
        for group in scenario.groups:
            self._nursery.start_soon(self._start_group, group)
        self._nursery.start_soon(self._perform_all)
        timed = sorted(scenario.expectations, key=self._due)
        sample_every, sample_at = min(max(duration / _SAMPLES, 1), 5), 0.0
        while (now := trio.current_time()) < duration or timed or sample_at <= duration:
            observer.check_healed()
            is_due = bool(timed) and self._due(timed[0]) <= now
            if now >= sample_at or is_due:
                sample_at = min(now + sample_every, duration) if now < duration else duration + 1
                observer.sample()
                if progress is not None:
                    progress(min(now / duration, 1))
            while timed and self._due(timed[0]) <= now:
                if failure := observer.judge(timed.pop(0), world.dht.bans):
                    self._failures.append(failure)
            if now < duration:
                await trio.sleep_until(min(now + _STEP_SECONDS, duration))
        result = Result(
            scenario.name,
            world.seed,
            self._profile,
            observer.metrics(world.dht.bans),
            (*self._failures, *observer.breaches()),
            observer.states(),
            tuple(observer.first_peer_times()),
            trace_hash(observer.trace),
            tuple(observer.trace),
        )
        for member in observer.running():
            member.host.power_off()  # Goodbyes from everyone would only take time.
        return result

    def _due(self, expected: Expectation) -> float:
        return self._scenario.settings.duration if expected.at is None else expected.at

    async def _start_group(self, group: Group) -> None:
        await trio.sleep_until(group.start)
        if not any(isinstance(action, actions.Heal) for action in self._scenario.actions):
            self._observer.expect_healing()
        self._observer.starting += 1
        for index in range(group.count):
            await trio.sleep_until(group.start + group.over * index / group.count)
            self._add(group)
        await trio.sleep(_STEP_SECONDS / 10)
        self._observer.starting -= 1

    def _add(self, group: Group) -> None:
        number, config = len(self._observer.members), self._config
        nat = {"none": None, "each": f"{number}", "shared": f"group {group.name}"}[group.nat]
        host = self._world.add_host(nat=nat, clock_offset=group.clock_offset, stack=group.stack)
        host.group = group.name
        host.set_bandwidth(*group.rates())
        restarts = (a for a in self._scenario.actions if isinstance(a, actions.Restart))
        if any(action.keep_data and action.group in (None, group.name) for action in restarts):
            config = dataclasses.replace(config, data_dir=self._folder / str(number))
        member = Member(number, group, host, config, trio.current_time())
        self._observer.members.append(member)
        self._launch(member)
        if group.run_for < actions.MAX_SECONDS:
            self._nursery.start_soon(self._end_short_run, member)

    async def _end_short_run(self, member: Member) -> None:
        await trio.sleep(member.group.run_for)
        if member.topic is not None and not member.is_gone:
            self._end(member, member.group.ends_by)

    def _launch(self, member: Member) -> None:
        observer = self._observer
        self._nursery.start_soon(member.run, self._profile, observer.opened, observer.observe)

    def _end(self, member: Member, how: str) -> None:
        member.is_gone = True
        self._observer.closing(member, how)
        if how == "crash":
            member.host.power_off()
        member.scope.cancel()

    async def _restart_later(self, member: Member, action: actions.Restart, delay: float) -> None:
        await trio.sleep(delay)
        if member.topic is not None and not member.is_gone:
            self._perform_on(member, action)

    async def _restart(self, member: Member, action: actions.Restart) -> None:
        await trio.sleep(action.down_for)
        await member.stopped.wait()
        member.host.move(self._world.new_ip() if action.new_address else member.host.interface.ip)
        if not action.keep_data:
            member.config = dataclasses.replace(member.config, data_dir=None)
        self._observer.restarting(member)
        member.is_gone, member.scope, member.stopped = False, trio.CancelScope(), trio.Event()
        self._launch(member)

    def _running(self, group: str | None) -> list[Member]:
        running = (member for member in self._observer.running() if not member.is_gone)
        return [member for member in running if group in (None, member.group.name)]

    async def _perform_all(self) -> None:
        for action in sorted(self._scenario.actions, key=lambda action: action.at):
            await trio.sleep_until(action.at)
            self._observer.note(None, "action", actions.ACTION_NAMES[type(action)])
            if isinstance(action, actions.Bandwidth) and action.count == actions.MAX_NODES:
                for member in self._observer.members:  # A host that is down has a line too.
                    if action.group in (None, member.group.name):
                        self._perform_on(member, action)
            elif isinstance(action, actions.OnNodes):
                members = self._running(action.group)
                picked = self._random.sample(members, min(action.count, len(members)))
                for turn, member in enumerate(picked):
                    if isinstance(action, actions.Restart) and (delay := turn * action.gap):
                        self._nursery.start_soon(self._restart_later, member, action, delay)
                    elif not member.is_gone:
                        self._perform_on(member, action)
            else:
                self._perform(action)

    def _perform_on(self, member: Member, action: actions.OnNodes) -> None:
        match action:
            case actions.Restart():
                self._end(member, action.ends_by)
                self._nursery.start_soon(self._restart, member, action)
            case actions.NewAddress():
                member.host.move(self._world.new_ip())
            case actions.ClockStep():
                member.host.epoch += action.by
            case actions.Pause():
                member.host.pause(action.duration)
            case actions.Bandwidth():
                member.host.set_bandwidth(*action.rates())
            case _:
                self._end(member, actions.ACTION_NAMES[type(action)])

    def _perform(self, action: actions.Action) -> None:
        world = self._world
        match action:
            case actions.Partition():
                world.partition(*action.side_names(), one_way=action.one_way, dht=action.dht)
            case actions.Heal():
                world.heal()
                self._observer.expect_healing()
            case actions.Loss():
                world.network.model = dataclasses.replace(world.network.model, loss=action.share)
            case actions.DhtDown():
                world.dht.set_up(False)
            case actions.DhtUp():
                if action.new_address:
                    world.dht.replace()
                world.dht.set_up(True)
            case actions.Churn():
                self._nursery.start_soon(self._churn, action)
            case actions.Traffic():
                self._nursery.start_soon(self._talk, action)
            case actions.Rogue():
                host = world.add_host(clock_offset=CLOCK_OFFSET_SECONDS)
                host.group = action.group
                self._nursery.start_soon(run_rogue, host, self._config, action.until)
            case actions.Squat():
                self._nursery.start_soon(self._squat)

    async def _churn(self, action: actions.Churn) -> None:
        while trio.current_time() < action.until:
            if not (members := self._running(action.group)):
                await trio.sleep(_STEP_SECONDS)
                continue
            await trio.sleep(self._random.expovariate(len(members) * action.share_per_minute / 60))
            if trio.current_time() >= action.until:
                return
            if not (member := self._random.choice(members)).is_gone:
                self._end(member, self._random.choice(("leave", "crash")))
                self._add(member.group)

    async def _talk(self, action: actions.Traffic) -> None:
        moment = action.at
        while (moment := moment + self._random.expovariate(action.per_second)) < action.until:
            await trio.sleep_until(moment)
            awake = (m for m in self._running(action.group) if not m.host.is_paused)
            if joined := [m for m in awake if m.first_peer_at is not None]:
                author = self._random.choice(joined)
                assert author.topic is not None
                if topic_parts(author.topic).swarm.sender.outbox.has_room(action.size):
                    number = self._observer.next_message(author).to_bytes(NUMBER_BYTES)
                    await author.topic.broadcast(number.ljust(action.size, b"."))

    async def _squat(self) -> None:
        environment = self._world.add_host().environment
        async with open_dht(self._config, environment) as dht:
            minute = unix_minute(environment.wall_clock()) - 1
            while True:
                await dht.put(MutableItem.sign(*TOPIC.slot(minute, 0), MAX_SEQ, b"junk"))
                minute += 1
                await trio.sleep(max((minute - 2) * 60 - environment.wall_clock(), 0))
