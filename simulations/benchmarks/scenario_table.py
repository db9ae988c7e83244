"""Every shipped scenario over many seeds, as the tables in the docs.

    python -m simulations.benchmarks.scenario_table [OPTION ...] [SCENARIO ...]

It takes 45 minutes of processor. With --results it keeps each run, and can go on from there.
"""

import argparse
import json
import math
import multiprocessing
import resource
import time
from pathlib import Path
from unittest import mock

from rendezvous import sim
from rendezvous.sim._reference import Reference
from rendezvous.sim._result import percentile

NO_LOCK_OR_WAIT = "reference, no lock or wait"
QUICK = (
    *("warm-join", "cold-start", "clock-skew", "squatted-slot", "liars", "two-families"),
    *("short-runs", "random-faults", "random-faults-no-history"),
)
SEEDS = {**dict.fromkeys(QUICK, 10), "steady": 1}
USUAL_SEEDS = 3
"""One seed takes about 5 s of processor if it is quick, and otherwise up to a minute."""


def play(job):
    name, column, seed = job
    started_at = time.process_time()
    with mock.patch.object(Reference, "has_lock_and_wait", column != NO_LOCK_OR_WAIT):
        result = sim.run(name, seed=seed, profile="default" if column == "default" else "reference")
    return result.to_json() | {
        "profile": column,
        "first_peer_times": result.first_peer_times,
        "cpu_s": time.process_time() - started_at,
        "peak_mib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


def seconds(values, share):
    value = percentile([math.inf if value is None else value for value in values], share)
    return "never" if value is None else f"{value:.1f} s"


def first_peer(runs):
    times = [time for run in runs for time in run["first_peer_times"]]
    return f"{seconds(times, 0.5)}, {seconds(times, 0.95)}"


def healing(runs):
    times = [run["heal_s"] for run in runs]
    never = f" ({times.count(None)} never)" if None in times else ""
    return f"{seconds(times, 0.5)}, {seconds(times, 1)}{never}"


def rejoining(runs):
    times = [run["rejoin_s"]["p95"] for run in runs]
    return f"{seconds(times, 0.5)}, {seconds(times, 1)}"


def worst(key, pick, form):
    return lambda runs: form.format(pick(run[key] or 0 for run in runs))


def mean_packets(runs):
    return f"{sum(run['dht_packets_per_min'] for run in runs) / len(runs):,.0f}"


def share(holds):
    return lambda runs: f"{sum(map(holds, runs))} of {len(runs)}"


FIRST_PEER = {"First peer: p50, p95": first_peer}
HEALING = {"To one component: median, worst seed": healing}
DELIVERED = {"Delivered, worst seed": worst("delivery_ratio", min, "{:.3%}")}
WHOLE = {"Ends as one component": share(lambda run: run["components"] == 1)}
PACKETS = {"DHT gets and puts a minute": mean_packets}
TABLES = {
    ("default", "reference", NO_LOCK_OR_WAIT): {"warm-join": FIRST_PEER, "cold-start": FIRST_PEER},
    ("default", "reference"): {
        "flash-crowd": HEALING,
        "busy-split": HEALING,
        "lone-node": HEALING,
        "churn": DELIVERED,
        "dht-outage": DELIVERED | WHOLE,
        "clock-skew": {"Those 90 s apart are linked": share(lambda run: run["components"] <= 2)},
        "shared-ip": {"Runs with no ban": share(lambda run: not run["bans"])},
        "twenty": PACKETS,
    },
    # The reference lacks what these test, or in `steady` is too slow to simulate.
    ("default",): {
        "steady": {
            "Delivered": worst("delivery_ratio", min, "{:.3%}"),
            "Merge joins": worst("merge_joins", max, "{:,.0f}"),
            "Copies for each delivery": worst("copies_per_delivery", max, "{:.3f}"),
        },
        "squatted-slot": FIRST_PEER,
        "liars": FIRST_PEER,
        "two-families": HEALING | WHOLE,
        "short-runs": FIRST_PEER | {"Both within 10 s": share(lambda run: run["passed"])},
        "rolling-restart": {"Back in the swarm, p95: median and worst seed": rejoining},
        "behind-nat": HEALING
        | {"Whole, with no eviction after 30 s": share(lambda run: run["passed"])},
        "silent-split": HEALING,
        "three-way-split": HEALING,
        "strangers": HEALING,
        "strangers-split-dht": HEALING,
        "split-with-history": {
            "All have all, once, 30 s after the heal": share(lambda run: run["passed"])
        },
        "random-faults": {"Ends whole, with every message once": share(lambda run: run["passed"])},
        "random-faults-rogue": {
            "The same beside a rogue, within `max_bytes`": share(lambda run: run["passed"])
        },
        "random-faults-no-history": {
            "Ends whole, with every message once or counted": share(lambda run: run["passed"]),
            "Of those, with a miss": share(
                lambda run: run["passed"] and run["missed_messages"] > 0
            ),
        },
        "clock-skew": {
            "The status names the clock": share(lambda run: run["states"].get("clock_skew") == 1)
        },
    },
}
"""For each set of columns, its scenarios and their measures."""


def print_table(columns, scenarios, runs):
    print(f"| Scenario | Seeds | Measure | {' | '.join(columns)} |")
    print("|---" * (3 + len(columns)) + "|")
    for name, measures in scenarios.items():
        sides = [[r for r in runs if (r["scenario"], r["profile"]) == (name, c)] for c in columns]
        counts = " and ".join(dict.fromkeys(str(len(side)) for side in sides))
        for number, (label, measure) in enumerate(measures.items()):
            head = "| | " if number else f"| `{name}` | {counts} "
            cells = " | ".join(measure(side) if side else "not run" for side in sides)
            print(f"{head}| {label} | {cells} |")
    print()


def print_failures(runs):
    for run in runs:
        if run["profile"] == "default" and not run["passed"]:
            print(f"{run['scenario']}, seed {run['seed']}: {'; '.join(run['failures'])}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="SCENARIO")
    parser.add_argument("--seeds", type=int, help="for every scenario, in place of its own count")
    parser.add_argument("--results", type=Path)
    parser.add_argument("--processes", type=int, help="one for each core by default")
    arguments = parser.parse_args()
    known = dict.fromkeys(name for scenarios in TABLES.values() for name in scenarios)
    names = arguments.names or known
    if unknown := [name for name in names if name not in known]:
        parser.error(f"no table has {', '.join(unknown)}")
    tables = {
        columns: {name: measures for name, measures in scenarios.items() if name in names}
        for columns, scenarios in TABLES.items()
    }
    kept = arguments.results
    runs = [*map(json.loads, kept.read_text().splitlines())] if kept and kept.exists() else []
    done = {(run["scenario"], run["profile"], run["seed"]) for run in runs}
    seeds = {name: arguments.seeds or SEEDS.get(name, USUAL_SEEDS) for name in names}
    jobs = dict.fromkeys(
        (name, column, seed)
        for seed in range(1, max(seeds.values()) + 1)
        for columns, scenarios in tables.items()
        for column in columns
        for name in scenarios
        if seed <= seeds[name] and (name, column, seed) not in done
    )
    with multiprocessing.Pool(arguments.processes, maxtasksperchild=16) as pool:
        for run in pool.imap_unordered(play, jobs):
            runs.append(run)
            if kept:
                with kept.open("a") as file:
                    print(json.dumps(run), file=file)
    for columns, scenarios in tables.items():
        if scenarios:
            print_table(columns, scenarios, runs)
    print_failures(runs)


if __name__ == "__main__":
    main()
