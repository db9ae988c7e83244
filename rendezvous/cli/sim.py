"""`sim`: play a scenario, or replay a trace."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path

from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from .. import sim
from .._base.files import write_atomically
from .._base.text import printable
from ..errors import ConfigError, RendezvousError
from ..sim.report import render_report
from ..sim.trace import TraceHeader, first_difference, read_header, trace_file
from .output import write_out

_ROWS = {
    "components": ("Components at the end", "{:.0f}"),
    "first_peer_s.p50": ("First peer, p50", "{:.2f} s"),
    "first_peer_s.p95": ("First peer, p95", "{:.2f} s"),
    "heal_s": ("To one component", "{:.1f} s"),
    "delivery_ratio": ("Delivered", "{:.3%}"),
    "copies_per_delivery": ("Copies per delivery", "{:.3f}"),
    "merge_joins": ("Merge joins", "{:.0f}"),
    "dht_packets_per_min": ("DHT gets and puts a minute", "{:,.0f}"),
    "bans": ("Bans", "{:.0f}"),
}


def list_scenarios() -> None:
    for name in sim.shipped_scenarios():
        write_out(f"{name:16} {sim.load_scenario(name).settings.description}\n")


def play(
    source: str,
    *,
    seed: int,
    profile: str,
    compare: bool,
    report: Path | None,
    trace: Path | None,
    as_json: bool,
) -> None:
    scenario = sim.load_scenario(source)
    for path in (report, trace):
        if path is not None and (not path.parent.is_dir() or path.is_dir()):
            raise ConfigError(f"cannot write {path}; name a file in a folder that exists")
    other = "reference" if profile == "default" else "default"
    results = [_run(scenario, seed, each) for each in (profile, other)[: 1 + compare]]
    result = results[0]
    if trace is not None:
        header = TraceHeader(scenario.name, scenario.text, seed, profile)
        _save(trace, trace_file(header, result.trace))
    if report is not None:
        _save(report, render_report(scenario, results))
    _print(results, as_json)
    if not result.passed:
        missed = "; ".join(result.failures)
        raise RendezvousError(f"{scenario.name} failed with --seed {seed}: {missed}")


def replay_trace(path: Path, *, as_json: bool) -> None:
    header = read_header(path)
    result = _run(sim.parse_scenario(header.scenario, header.name), header.seed, header.profile)
    difference = first_difference(path, result.trace)
    if as_json:
        write_out(json.dumps({**result.to_json(), "difference": difference}) + "\n")
    if difference is not None:
        raise RendezvousError(f"with seed {header.seed}, {difference}")
    if not as_json:
        write_out(f"all {len(result.trace):,} events are the same\n")


def _run(scenario: sim.Scenario, seed: int, profile: str) -> sim.Result:
    with Progress(
        console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()
    ) as bar:
        task = bar.add_task(profile, total=1)
        return sim.run(
            scenario,
            seed=seed,
            profile=profile,
            progress=lambda done: bar.update(task, completed=done),
        )


def _save(path: Path, text: str) -> None:
    try:
        if path.is_symlink() or (path.exists() and not path.is_file()):
            path.write_bytes(text.encode())  # A rename would replace the device or the link itself.
        else:
            write_atomically(path, text.encode(), mode=0o644)
    except OSError as error:
        raise RendezvousError(
            f"cannot write {path}: {error.strerror}; choose another file"
        ) from None


def _print(results: Sequence[sim.Result], as_json: bool) -> None:
    first, *others = results
    if as_json:
        compared = {"compared": others[0].to_json()} if others else {}
        write_out(json.dumps({**first.to_json(), **compared}) + "\n")
        return
    title = Text(printable(f"{first.scenario}, seed {first.seed}"))
    table = Table("", *(result.profile for result in results), title=title)
    for metric, (label, form) in _ROWS.items():
        values = (result.metrics[metric] for result in results)
        nothing = "never" if metric == "heal_s" else "-"
        table.add_row(label, *(nothing if v is None else form.format(v) for v in values))
    table.add_row("Trace", *(result.trace_hash[:16] for result in results))
    table.add_row("Expectations", *("met" if result.passed else "missed" for result in results))
    with (console := Console()).capture() as captured:
        console.print(table)
    write_out(captured.get())
