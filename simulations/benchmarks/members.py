"""What the list of members costs in the scenario `thousand`, and how soon it is right.

    python -m simulations.benchmarks.members [SCENARIO]

It takes about 15 minutes of processor time, and 1.5 GiB.
"""

import resource
import statistics
import sys
import time
from collections import Counter
from unittest import mock

import trio

from rendezvous import sim
from rendezvous.swarm.frames import Frame
from rendezvous.swarm.members import Members
from rendezvous.transport import Link

LIST_FRAMES = (Frame.MEMBERS, Frame.COMPARE, Frame.ROLL)
HEADERS_BYTES = 4 + 22 + 2 * 52
"""The frame's length, TLS's record, and the IP and TCP headers of its packet and of the answer."""
NEWCOMERS = 4


def main(name="thousand"):
    scenario, nodes = sim.load_scenario(name), {}
    newcomer_bytes, by_id, late_bytes, roll_bytes = Counter(), {}, Counter(), Counter()
    make, pass_up = Members.__init__, Link._pass_up

    def note_node(members, **arguments):
        make(members, **arguments)
        receive = arguments["sessions"]._links._handler.receive
        nodes[receive] = by_id[arguments["me"].id] = members, trio.current_time()

    def count(link, frame):
        pass_up(link, frame)
        if frame[0] not in LIST_FRAMES:
            return
        (members, started_at), now = nodes[link._on_frame], trio.current_time()
        if frame[0] == Frame.ROLL:
            roll_bytes[members, members._roll_call._opened_at] += len(frame) + HEADERS_BYTES
        elif now >= scenario.settings.settle:
            late_bytes[members] += len(frame) + HEADERS_BYTES
        else:
            for each, since in ((members, started_at), by_id[link.peer]):
                newcomer_bytes[each] += len(frame) if now < since + 10 else 0

    with (
        mock.patch.object(Members, "__init__", note_node),
        mock.patch.object(Link, "_pass_up", count),
    ):
        result = sim.run(scenario, seed=1)
    print(*result.failures, result.metrics, sep="\n")
    peak_mib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"the run took {time.process_time():.0f} s of processor, and {peak_mib:,.0f} MiB")
    ratios = [
        newcomer_bytes[each] / sum(len(row.entry.signed) for row in each.roster.rows.values())
        for each, _ in list(nodes.values())[-NEWCOMERS:]
    ]
    print("a newcomer's first 10 s, over the entries' size:", *(f"{each:.2f}" for each in ratios))
    idle = late_bytes.total() / len(nodes) / (scenario.settings.duration - scenario.settings.settle)
    roll = statistics.median(roll_bytes.values())
    per_second = idle + roll / max(len(nodes), 300)
    # Each member sends about as much as it gets.
    print(f"a roll call: {2 * roll:,.0f} bytes for each member, both ways")
    print(f"idle: {2 * per_second:.0f} bytes a second for each member, both ways")


if __name__ == "__main__":
    main(*sys.argv[1:])
