import statistics

import pytest

from rendezvous import ConfigError, sim
from rendezvous.sim._faults import with_faults_picked

EVERYTHING = """
duration = "200s"
settle = "150s"
network.loss = 0.02

[[group]]
name = "a"
count = 3
over = "3s"

[[group]]
name = "b"
count = 2
start = "5s"
nat = "each"
clock_offset = "-30s"

[[event]]
at = "20s"
action = "partition"
sides = ["a", ["b"]]
one_way = true

[[event]]
at = "40s"
action = "heal"

[[event]]
at = "50s"
action = "restart"
group = "a"
count = 1

[[event]]
at = "60s"
action = "clock_step"
group = "b"
by = "45s"

[[event]]
at = "70s"
action = "new_address"
group = "a"
count = 1

[[event]]
at = "90s"
action = "churn"
group = "b"
share_per_minute = 2
until = "120s"

[[event]]
at = "125s"
action = "crash"
group = "b"
count = 1

[[event]]
at = "150s"
action = "traffic"
until = "190s"

[[expect]]
at = "35s"
metric = "components"
at_least = 2

[[expect]]
metric = "delivery_ratio"
at_least = 1

[[expect]]
state = "joined"
"""


def test_a_swarm_comes_through_every_kind_of_fault():
    result = sim.run(sim.parse_scenario(EVERYTHING), seed=3)
    assert result.failures == ()
    assert result.metrics["components"] == 1
    assert 0 < result.metrics["heal_s"] < 20
    starts = [event[1:] for event in result.trace if event[2] == "start"]
    assert len(starts) == len(set(starts)) + 1, "the restarted node keeps its key"


def test_each_missed_expectation_is_named():
    cut = EVERYTHING.replace('action = "heal"', 'action = "loss"\nshare = 1')
    result = sim.run(sim.parse_scenario(cut.replace('"200s"', '"191s"')))
    assert (result.passed, result.metrics["heal_s"], len(result.failures)) == (False, None, 2)
    assert "delivery_ratio should be at least 1" in result.failures[0]
    assert "everyone should be joined" in result.failures[1]


@pytest.mark.scenarios
def test_the_reference_is_slower_to_a_first_peer_and_blind_to_a_wrong_clock():
    ours, theirs = (sim.run("warm-join", profile=profile) for profile in ("default", "reference"))
    assert 2 * ours.metrics["first_peer_s.p50"] < theirs.metrics["first_peer_s.p50"]
    # The reference has no status for a wrong clock, so look for the dial that would reveal one.
    found_out = [
        any(event[2] == "join_failed" and "clock" in event[4] for event in run.trace)
        for run in (sim.run("clock-skew", profile=profile) for profile in ("default", "reference"))
    ]
    assert found_out == [True, False]


@pytest.mark.parametrize(
    ("groups", "crate_s"),
    [
        ('{name = "founder", measured = false}, {name = "newcomer", start = "12s"}', 6.4),
        ('{name = "pair", count = 2}', 11.9),
    ],
)
def test_the_reference_takes_as_long_as_the_crate_did_in_the_benchmark(groups, crate_s):
    scenario = sim.parse_scenario(
        f"""version = 1
        duration = "30s"
        network = {{min_round_trip = 0.001, max_round_trip = 0.002, jitter = 0}}
        dht = {{nodes = 20, silent = 0.4}}
        group = [{groups}]"""
    )
    runs = [sim.run(scenario, seed=seed, profile="reference") for seed in range(5)]
    median = statistics.median(max(run.first_peer_times) for run in runs)
    assert median == pytest.approx(crate_s, rel=0.1)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("duration", "durration", "durration; did you mean 'duration'"),
        ("[[expect]]\nstate", "[[expekt]]\nstate", "did you mean 'expect'"),
        ('"heal"', '"heel"', r"event\[2\].action .* did you mean 'heal'"),
        ("count = 3", "count = 0", r"group\[1\].count must be"),
        ('name = "a"\n', "", r"group\[1\].name is missing"),
        ('"each"', '"yes"', r"group\[2\].nat must be one of"),
        ('["a", ["b"]]', '["a", ["c"]]', r"event\[1\] names no group 'c'"),
        ('at = "40s"', 'at = "1h"', r"event\[2\].at is outside the run"),
        ('"45s"', '"45 parsecs"', r"event\[4\].by: .* not a duration"),
        ('"components"', '"component"', r"expect\[1\].metric .* did you mean 'components'"),
        ("at_least = 2", "", r"expect\[1\].metric goes with"),
        ("network.loss = 0.02", "config.publisher.enabled = 3", "config.publisher.enabled must"),
    ],
)
def test_a_bad_scenario_names_the_file_the_key_and_the_cure(tmp_path, old, new, complaint):
    (file := tmp_path / "bad.toml").write_text(EVERYTHING.replace(old, new))
    with pytest.raises(ConfigError, match=f"bad.toml: .*{complaint}"):
        sim.load_scenario(file)


@pytest.mark.parametrize("seed", [8, 25, 29])
def test_roll_calls_that_overlap_do_not_keep_a_dead_member_listed(seed):
    scenario = sim.parse_scenario("""
        duration = "110s"
        group = [{name = "swarm", count = 6}]
        [[event]]
        at = "20s"
        action = "restart"
        gap = "4s"
        new_address = true
        ends_by = "crash"
        keep_data = false
    """)
    metrics = sim.run(scenario, seed=seed).metrics
    assert (metrics["wrong_lists"], metrics["false_downs"]) == (0, 0)


def test_the_seed_picks_random_faults_and_they_end_with_a_whole_network():
    scenario = sim.load_scenario("random-faults")
    plans = [with_faults_picked(scenario, seed).actions for seed in (*range(20), 0)]
    assert plans[0] == plans[-1] != plans[1]
    kinds = {type(action).__name__ for plan in plans for action in plan}
    assert kinds >= {"Partition", "Restart", "NewAddress", "ClockStep", "Loss", "DhtDown"}
    assert {type(plan[-1]).__name__ for plan in plans} == {"Heal"}


def test_every_shipped_scenario_loads_and_expects_something():
    assert len(sim.shipped_scenarios()) >= 14
    assert all(sim.load_scenario(name).expectations for name in sim.shipped_scenarios())


@pytest.mark.scenarios
@pytest.mark.timeout(2400)
@pytest.mark.parametrize(
    ("name", "seed"),
    [
        (name, seed)
        for name in sim.shipped_scenarios()
        for seed in ((1,) if name in ("thousand", "steady") else (1, 2, 3))
    ],
)
def test_shipped_scenarios_meet_their_expectations(name, seed):
    assert sim.run(name, seed=seed).failures == ()


def test_events_that_start_at_once_or_coincide_all_take_effect():
    events = [
        'action = "churn"\nshare_per_minute = 6',
        *['at = 50\naction = "restart"'] * 2,
        'at = 50\naction = "crash"',
    ]
    text = '[[group]]\nname = "one"\n' + "".join(f"[[event]]\n{event}\n" for event in events)
    kinds = [event[2] for event in sim.run(sim.parse_scenario(text), seed=1).trace]
    assert kinds.count("start") == 1 + kinds.count("crash") + kinds.count("leave") > 3
