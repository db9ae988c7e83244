import json
import re
import subprocess

import pytest

from rendezvous import sim
from tests.sim.test_scenarios import EVERYTHING
from tests.support.browser import chromium
from tests.support.commands import run


@pytest.mark.scenarios
def test_a_seed_gives_one_trace_in_any_process_and_a_replay_finds_the_first_difference(tmp_path):
    (scenario := tmp_path / "s.toml").write_text(EVERYTHING)
    trace = tmp_path / "trace"
    first = run("sim", scenario, "--seed", 3, "--json", "--trace", trace, PYTHONHASHSEED="1")
    summary = json.loads(first.stdout)
    assert (first.returncode, summary["passed"], summary["components"]) == (0, True, 1)
    assert {"heal_s", "delivery_ratio", "dht_packets_per_min"} < set(summary)
    assert summary["first_peer_s"]["p50"] <= summary["first_peer_s"]["p95"]

    again = run("sim", "--replay", trace, "--json", PYTHONHASHSEED="2")
    assert (again.returncode, json.loads(again.stdout)) == (0, {**summary, "difference": None})

    lines = trace.read_text().splitlines()
    lines[40] = '[1.0,0,"invented"]'
    trace.write_text("\n".join(lines))
    altered = run("sim", "--replay", trace)
    assert altered.returncode == 1
    assert re.search(rb"event 40 differs.*invented", altered.stderr)


def test_a_missed_expectation_exits_1_and_prints_the_seed():
    result = run("sim", "warm-join", "--profile", "reference", "--seed", 7)
    assert (result.returncode, b"--seed 7" in result.stderr) == (1, True)
    assert re.search(r"Expectations\W+missed", result.stdout.decode())


def test_an_unknown_scenario_exits_2_and_suggests_one():
    result = run("sim", "warm-joins")
    assert (result.returncode, b"did you mean 'warm-join'" in result.stderr) == (2, True)


@pytest.mark.browser
def test_the_report_draws_both_profiles_at_any_time_and_keeps_text_as_text(tmp_path):
    markup = "</script><img src=x onerror=document.title=1>"
    (scenario := tmp_path / "s.toml").write_text(f'description = "{markup}"\n{EVERYTHING}')
    report = tmp_path / "report.html"
    assert run("sim", scenario, "--seed", 3, "--compare", "--report", report).returncode == 0

    def page(second):
        command = [
            *chromium(tmp_path / "profile"),
            "--dump-dom",
            f"{report.as_uri()}#t={second}",
        ]
        return subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()

    split, end = page(35), page(200)
    captions = [re.findall(r"nodes, \d+ links, (\d+) component", dom) for dom in (split, end)]
    traces = (sim.run(scenario, seed=3, profile=each).trace for each in ("default", "reference"))
    counts = [[e[3] for e in trace if e[2] == "sample" and e[0] <= 35][-1] for trace in traces]
    assert counts[0] > 1
    assert (captions[0], captions[1][0]) == (list(map(str, counts)), "1")
    assert end.count("<polyline") == 6
    assert "&lt;/script&gt;&lt;img" in end
    assert "<img" not in end
