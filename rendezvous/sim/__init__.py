"""The production node on a simulated internet, in virtual time. A seed repeats a run exactly."""

from ._internet import Internet, simulate
from ._mainline import DhtModel
from ._network import NetworkModel
from ._result import Result
from ._run import run
from ._scenario import Scenario, load_scenario, parse_scenario, shipped_scenarios

__all__ = [
    "DhtModel",
    "Internet",
    "NetworkModel",
    "Result",
    "Scenario",
    "load_scenario",
    "parse_scenario",
    "run",
    "shipped_scenarios",
    "simulate",
]
