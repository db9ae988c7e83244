"""What a run measured."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from .trace import TraceEvent

Metrics = Mapping[str, float | None]


def percentile(values: Sequence[float], share: float) -> float | None:
    """By nearest rank. None if there are no values, or if that rank holds one that never came."""
    value = sorted(values)[math.ceil(share * len(values)) - 1] if values else math.inf
    return value if value < math.inf else None


@dataclass(frozen=True)
class Result:
    """What `run` measured in one play of a scenario."""

    scenario: str
    """The scenario's name."""
    seed: int
    """The seed, which repeats this run."""
    profile: str
    """The discovery that was played, which is `default` or `reference`."""
    metrics: Metrics
    """Each figure, by the name that expectations use. None means never, or nothing to measure."""
    failures: tuple[str, ...]
    """The expectations that were missed, in words."""
    states: Mapping[str, int]
    """How many members ended in each status."""
    first_peer_times: tuple[float, ...] = field(repr=False)
    """The seconds that each measured member took to find a peer, or infinity if it found none."""
    trace_hash: str
    """A hash of all that happened. Two runs with one hash went the same way."""
    trace: Sequence[TraceEvent] = field(repr=False)

    @property
    def passed(self) -> bool:
        """Whether every expectation was met."""
        return not self.failures

    def to_json(self) -> dict[str, Any]:
        """Return the object that `rendezvous sim --json` prints."""
        summary: dict[str, Any] = {
            "scenario": self.scenario,
            "seed": self.seed,
            "profile": self.profile,
            "passed": self.passed,
            "failures": list(self.failures),
            "trace_hash": self.trace_hash,
            "states": dict(self.states),
        }
        for name, value in self.metrics.items():
            outer, _, inner = name.partition(".")
            summary[outer] = {**summary.get(outer, {}), inner: value} if inner else value
        return summary
