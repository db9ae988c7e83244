"""How much faster than real time the simulator runs.

python -m simulations.benchmarks.simulator_speed
"""

import resource
import time

from rendezvous import sim

FIFTY = """
duration = "30m"
[[group]]
name = "swarm"
count = 50
over = "60s"
"""
TALKING = '[[event]]\nat = "90s"\naction = "traffic"\nper_second = 1'


def main():
    for label, scenario in (
        ("50 nodes, quiet", sim.parse_scenario(FIFTY)),
        ("50 nodes, 1 message a second", sim.parse_scenario(FIFTY + TALKING)),
        ("steady", sim.load_scenario("steady")),
        ("thousand", sim.load_scenario("thousand")),
    ):
        started_at = time.perf_counter()
        sim.run(scenario, seed=1)
        seconds = time.perf_counter() - started_at
        peak_mib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"{label:30} {seconds:4.0f} s, {scenario.settings.duration / seconds:5.1f} times "
            f"real time, {peak_mib:.0f} MiB at most",
            flush=True,
        )


if __name__ == "__main__":
    main()
