"""One self-contained HTML page for one run, or for several side by side."""

import json
from collections.abc import Sequence
from importlib import resources
from typing import Any

from ._result import Result
from ._scenario import Scenario


def _timeline(result: Result) -> dict[str, Any]:
    """The trace as spans: [node, start, end] for each life and [a, b, start, end] for each link."""
    groups: dict[int, object] = {}
    lives: list[list[Any]] = []
    links: list[list[Any]] = []
    alive: dict[int | None, list[Any]] = {}
    held: dict[int | None, dict[Any, list[Any] | None]] = {}
    samples, marks = [], []

    def drop(node: int | None, peer: Any, time: float) -> None:
        if (link := held.get(node, {}).pop(peer, None)) is not None and link[3] is None:
            link[3] = time

    for time, node, kind, *details in result.trace:
        if kind == "start" and node is not None:
            groups[node], held[node] = details[0], {}
            lives.append(alive.setdefault(node, [node, time, None]))
        elif kind in ("crash", "leave"):
            alive.pop(node)[2] = time
            for peer in list(held[node]):
                drop(node, peer, time)
        elif kind == "up":
            other: Any = details[0]
            held[node][other] = None
            if node in held.get(other, ()):  # A link counts once both ends hold it.
                links.append(link := [node, other, time, None])
                held[node][other] = held[other][node] = link
        elif kind == "down":
            drop(node, details[0], time)
        elif kind == "sample":
            samples.append([time, *details])
        elif kind == "action":
            marks.append([time, details[0]])
    return {
        "summary": result.to_json(),
        "groups": [groups.get(node) for node in range(max(groups, default=-1) + 1)],
        "lives": lives,
        "links": links,
        "samples": samples,
        "marks": marks,
    }


def render_report(scenario: Scenario, results: Sequence[Result]) -> str:
    data = {
        "name": scenario.name,
        "description": str(scenario.settings.description),
        "duration": scenario.settings.duration,
        "runs": [_timeline(result) for result in results],
    }
    # With no "<" in it, no text of the scenario's can end the script element.
    embedded = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    page = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    return page.replace("{{data}}", embedded)
