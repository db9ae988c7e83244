"""How much faster than real time the simulator runs, by its processor time.

python -m simulations.benchmarks.simulator_speed
"""

import time

from rendezvous import sim

FIFTY = """
duration = "5m"
[[group]]
name = "swarm"
count = 50
over = "60s"
"""
TALKING = '[[event]]\nat = "90s"\naction = "traffic"\nper_second = {}'


def main():
    for label, scenario in (
        ("50 nodes, quiet", sim.parse_scenario(FIFTY)),
        ("50 nodes, 1 message a second", sim.parse_scenario(FIFTY + TALKING.format(1))),
        ("50 nodes, 20 messages a second", sim.parse_scenario(FIFTY + TALKING.format(20))),
    ):
        started_at = time.process_time()
        sim.run(scenario, seed=1)
        seconds = time.process_time() - started_at
        speed = scenario.settings.duration / seconds
        print(f"{label:30} {seconds:5.1f} s, {speed:5.1f} times real time", flush=True)


if __name__ == "__main__":
    main()
