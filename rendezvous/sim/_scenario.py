"""Scenarios: who is there, what happens when, and what must come of it."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from .._base.checks import Section, bounded, naming
from .._base.text import decode_file, read_bounded
from .._base.toml import MAX_FILE_BYTES, build, parse_toml, suggestion
from ..config import Config
from ..errors import ConfigError
from ..events import State
from ._actions import ACTIONS, ENDINGS, MAX_NODES, MAX_SECONDS, Action, check_choice
from ._line import Rate, parse_rate
from ._mainline import DhtModel
from ._network import STACKS, NetworkModel

_Item = TypeVar("_Item")

METRICS = (
    "components",
    "first_peer_s.p50",
    "first_peer_s.p95",
    "rejoin_s.p95",
    "heal_s",
    "delivery_ratio",
    "missing_messages",
    "missed_messages",
    "unaccounted_messages",
    "repeated_deliveries",
    "copies_per_delivery",
    "merge_joins",
    "evictions",
    "dht_packets_per_min",
    "bans",
    "wrong_lists",
    "false_downs",
    "leave_known_s.p95",
    "crash_known_s.p95",
)
_LISTS = ("group", "event", "expect")


@dataclass(frozen=True, kw_only=True)
class Group(Section):
    name: str
    count: int = bounded(1, 1, MAX_NODES)
    start: float = bounded(0.0, 0, MAX_SECONDS)
    over: float = bounded(0.0, 0, MAX_SECONDS)
    """Its nodes start evenly over this time."""
    run_for: float = bounded(MAX_SECONDS, 0.1, MAX_SECONDS)
    ends_by: str = "crash"
    """How each node ends, once it has run for that long."""
    nat: str = "none"
    stack: str = "ipv4"
    clock_offset: float = bounded(0.0, -1e9, 1e9)
    measured: bool = True
    """Whether its nodes count towards `first_peer_s`."""
    bandwidth_up: Rate = "unlimited"
    bandwidth_down: Rate = "unlimited"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("ends_by", self.ends_by, ENDINGS)
        check_choice("nat", self.nat, ("none", "each", "shared"))
        check_choice("stack", self.stack, list(STACKS))
        if not isinstance(self.name, str) or not self.name:
            raise ConfigError("name must be text in quotes")
        self.rates()

    def rates(self) -> tuple[float, float]:
        up = parse_rate("bandwidth_up", self.bandwidth_up)
        return up, parse_rate("bandwidth_down", self.bandwidth_down)


@dataclass(frozen=True, kw_only=True)
class Expectation(Section):
    """A bound on a metric, or a state that a group is in. Without `at`, at the end."""

    at: float | None = None
    metric: str | None = None
    at_least: float | None = None
    at_most: float | None = None
    group: str | None = None
    state: str | None = None

    def __post_init__(self) -> None:
        for name in ("at", "at_least", "at_most"):
            if type(getattr(self, name)) not in (int, float, type(None)):
                raise ConfigError(f"{name} must be a number or a duration")
        bounds = self.at_least is not None or self.at_most is not None
        if self.state is not None and self.metric is None and not bounds:
            check_choice("state", self.state, list(State))
        elif self.metric is None or self.state or self.group or not bounds:
            raise ConfigError(
                "metric goes with at_least or at_most, and state with group; pick one"
            )
        elif self.metric not in METRICS:
            raise ConfigError(f"metric is unknown; {suggestion(str(self.metric), METRICS)}")


@dataclass(frozen=True, kw_only=True)
class Settings(Section):
    version: int = bounded(1, 1, 1)
    description: str = ""
    duration: float = bounded(60.0, 1, MAX_SECONDS)
    settle: float = bounded(0.0, 0, MAX_SECONDS)
    """Deliveries, merges and DHT traffic are counted from here on."""
    start_second: float | None = None
    """Of the minute. By default the seed picks it."""
    network: NetworkModel = field(default_factory=NetworkModel)
    dht: DhtModel = field(default_factory=DhtModel)
    config: Config = field(default_factory=Config)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.settle >= self.duration:
            raise ConfigError("settle must come before the end; raise duration")
        second = self.start_second
        if second is not None and not (type(second) in (int, float) and 0 <= second < 60):
            raise ConfigError("start_second must be a number from 0 to below 60")
        if self.config.data_dir or self.config.peers or self.config.advertise:
            raise ConfigError("config cannot set data_dir, peers or advertise here; remove it")


@dataclass(frozen=True)
class Scenario:
    """A checked scenario, from `load_scenario` or `parse_scenario`.

    Only `name` and `text` are public.
    """

    name: str
    """The name that results and reports give it."""
    text: str
    """The TOML that it was read from."""
    settings: Settings
    groups: tuple[Group, ...]
    actions: tuple[Action, ...]
    expectations: tuple[Expectation, ...]


def _shipped() -> dict[str, Path]:
    installed = Path(__file__).with_name("scenarios")
    folder = installed if installed.is_dir() else Path(__file__).parents[2] / "simulations"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def shipped_scenarios() -> list[str]:
    """Return the names of the scenarios that come with the package."""
    return list(_shipped())


def load_scenario(source: str | os.PathLike[str]) -> Scenario:
    """Read a scenario from a TOML file, or by the name of a shipped one.

    Raises:
        ConfigError: There is no such scenario, or it is malformed.
    """
    path, shipped = Path(source), _shipped()
    if not os.path.isfile(path) and str(source) == path.stem:
        if path.stem not in shipped:
            raise ConfigError(
                f"there is no scenario {path.stem!r}; {suggestion(path.stem, shipped)}"
            )
        path = shipped[path.stem]
    text = decode_file(read_bounded(path, "scenario", MAX_FILE_BYTES), path)
    return _parse(text, path.stem, str(source))


def parse_scenario(text: str, name: str = "scenario") -> Scenario:
    """Read a scenario from TOML text.

    Raises:
        ConfigError: The text is not a valid scenario.
    """
    return _parse(text, name, name)


def _parse(text: str, name: str, source: str) -> Scenario:
    table = parse_toml(text, source)
    with naming(source):
        scenario = Scenario(
            name,
            text,
            build(Settings, table, elsewhere=_LISTS),
            _each(table, "group", lambda entry, where: build(Group, entry, where)),
            _each(table, "event", _action),
            _each(table, "expect", lambda entry, where: build(Expectation, entry, where)),
        )
        _check_references(scenario)
    return scenario


def _each(
    table: Mapping[str, Any], key: str, make: Callable[[Mapping[str, Any], str], _Item]
) -> tuple[_Item, ...]:
    entries = table.get(key, [])
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise ConfigError(f"{key} must be a list of tables; head each with [[{key}]]")
    return tuple(make(entry, f"{key}[{number}]") for number, entry in enumerate(entries, 1))


def _action(entry: Mapping[str, Any], where: str) -> Action:
    name = str(entry.get("action", ""))
    if name not in ACTIONS:
        raise ConfigError(f"{where}.action is missing or unknown; {suggestion(name, ACTIONS)}")
    return build(ACTIONS[name], entry, where, elsewhere=("action",))


def _check_references(scenario: Scenario) -> None:
    names, duration = [group.name for group in scenario.groups], scenario.settings.duration
    if not names or len(set(names)) < len(names):
        raise ConfigError("group is missing or repeated; give each [[group]] a name of its own")
    if sum(group.count for group in scenario.groups) > MAX_NODES:
        raise ConfigError(f"group counts add up to over {MAX_NODES}; use fewer nodes")
    uses: list[tuple[str, str, float, Any]] = []
    for number, group in enumerate(scenario.groups, 1):
        uses.append((f"group[{number}]", "start", group.start + group.over, ()))
    for number, action in enumerate(scenario.actions, 1):
        uses.append((f"event[{number}]", "at", action.at, action.group_names()))
    for number, expected in enumerate(scenario.expectations, 1):
        groups = () if expected.group is None else (expected.group,)
        uses.append((f"expect[{number}]", "at", expected.at or 0, groups))
    for where, key, moment, groups in uses:
        if not 0 <= moment <= duration:
            raise ConfigError(f"{where}.{key} is outside the run; move it, or raise duration")
        for name in groups:
            if name not in names:
                raise ConfigError(
                    f"{where} names no group {name!r}; {suggestion(str(name), names)}"
                )
