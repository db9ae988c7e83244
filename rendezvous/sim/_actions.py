"""What can happen at a moment of a scenario: one class for each `action`."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._base.checks import Section, bounded, quantity
from ..errors import ConfigError
from ._line import Rate, parse_rate

MAX_SECONDS = 7 * 86400.0
MAX_NODES = 5000
ENDINGS = ("crash", "leave")


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise ConfigError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


@dataclass(frozen=True, kw_only=True)
class Action(Section):
    at: float = bounded(0.0, 0, MAX_SECONDS)

    def group_names(self) -> Sequence[object]:
        return ()


@dataclass(frozen=True, kw_only=True)
class OnGroup(Action):
    group: str | None = None
    """None means every node."""

    def group_names(self) -> Sequence[object]:
        return () if self.group is None else (self.group,)


@dataclass(frozen=True, kw_only=True)
class OnNodes(OnGroup):
    count: int = bounded(MAX_NODES, 1)
    """How many of the group, picked at random."""


@dataclass(frozen=True, kw_only=True)
class Partition(Action):
    sides: Sequence[str | Sequence[str]]
    """Each is a group, or a list of groups."""
    one_way: bool = False
    dht: str = "shared"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("dht", self.dht, ("shared", "first", "split"))
        if not isinstance(self.sides, list | tuple) or len(self.sides) < 2:
            raise ConfigError('sides must name two groups or more, as in ["west", "east"]')

    def side_names(self) -> list[list[str]]:
        return [
            list(side) if isinstance(side, list | tuple) else [str(side)] for side in self.sides
        ]

    def group_names(self) -> Sequence[object]:
        return [name for side in self.side_names() for name in side]


@dataclass(frozen=True, kw_only=True)
class Heal(Action):
    pass


@dataclass(frozen=True, kw_only=True)
class Leave(OnNodes):
    pass


@dataclass(frozen=True, kw_only=True)
class Crash(OnNodes):
    pass


@dataclass(frozen=True, kw_only=True)
class Restart(OnNodes):
    down_for: float = bounded(1.0, 0, MAX_SECONDS)
    gap: float = bounded(0.0, 0, MAX_SECONDS)
    """From one node's end to the next one's, which makes a rolling restart."""
    ends_by: str = "crash"
    keep_data: bool = True
    new_address: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("ends_by", self.ends_by, ENDINGS)


@dataclass(frozen=True, kw_only=True)
class NewAddress(OnNodes):
    pass


@dataclass(frozen=True, kw_only=True)
class ClockStep(OnNodes):
    by: float = bounded(0.0, -1e9, 1e9)


@dataclass(frozen=True, kw_only=True)
class Pause(OnNodes):
    duration: float = bounded(10.0, 0, MAX_SECONDS)


@dataclass(frozen=True, kw_only=True)
class Bandwidth(OnNodes):
    """A direction that is not given stays as it is."""

    up: Rate | None = None
    down: Rate | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rates() == (None, None):
            raise ConfigError('up or down must be given, as in up = "256kbit"')

    def rates(self) -> tuple[float | None, float | None]:
        return (
            None if self.up is None else parse_rate("up", self.up),
            None if self.down is None else parse_rate("down", self.down),
        )


@dataclass(frozen=True, kw_only=True)
class Churn(OnGroup):
    """Half of those that go say goodbye, and half crash."""

    until: float = bounded(MAX_SECONDS, 0, MAX_SECONDS)
    share_per_minute: float = quantity(0.1, 0.001, 10)


@dataclass(frozen=True, kw_only=True)
class Traffic(OnGroup):
    """Each message comes from a member picked at random."""

    until: float = bounded(MAX_SECONDS, 0, MAX_SECONDS)
    per_second: float = quantity(1.0, 0.001, 1000)
    size: int = bounded(256, 8, 1 << 20)


@dataclass(frozen=True, kw_only=True)
class Loss(Action):
    share: float = quantity(0.0, 0, 1)


@dataclass(frozen=True, kw_only=True)
class DhtDown(Action):
    pass


@dataclass(frozen=True, kw_only=True)
class DhtUp(Action):
    new_address: bool = False
    """Every node of it, the router too, is now somewhere else."""


@dataclass(frozen=True, kw_only=True)
class Squat(Action):
    """From now on, someone who knows the topic's name fills slot 0 of each coming minute."""


@dataclass(frozen=True, kw_only=True)
class Rogue(OnGroup):
    """A further member misbehaves. In a partition it is on the side of `group`."""

    until: float = bounded(MAX_SECONDS, 0, MAX_SECONDS)
    """The end of its flood. It goes on lying."""


@dataclass(frozen=True, kw_only=True)
class RandomFaults(Action):
    """The seed picks faults and their times. At `until` all is whole, and nobody is paused."""

    until: float = bounded(MAX_SECONDS, 0, MAX_SECONDS)
    every: float = bounded(10.0, 0.1, MAX_SECONDS)


ACTIONS: dict[str, type[Action]] = {
    "partition": Partition,
    "heal": Heal,
    "leave": Leave,
    "crash": Crash,
    "restart": Restart,
    "new_address": NewAddress,
    "clock_step": ClockStep,
    "pause": Pause,
    "bandwidth": Bandwidth,
    "churn": Churn,
    "traffic": Traffic,
    "loss": Loss,
    "dht_down": DhtDown,
    "dht_up": DhtUp,
    "squat": Squat,
    "rogue": Rogue,
    "random_faults": RandomFaults,
}
ACTION_NAMES = {kind: name for name, kind in ACTIONS.items()}
