import pytest

from tests.support.commands import Process, wait_for
from tests.support.namespaces import Namespaces

pytestmark = [pytest.mark.namespaces, pytest.mark.timeout(400)]


def neighbors(process):
    process.drain()
    up = set()
    for event in process.lines:
        if event["event"] == "neighbor_up":
            up.add(event["peer"])
        elif event["event"] == "neighbor_down":
            up.discard(event["peer"])
    return up


@pytest.mark.parametrize("redial", [True, False], ids=["by redial", "without redial"])
def test_a_silent_split_heals_on_real_sockets(tmp_path, redial):
    """Each half has five nodes, so that the bubble rule is blind to it, and nobody talks."""
    (config := tmp_path / "config.toml").write_text("" if redial else "links.redial_for = 0")
    with Namespaces() as network:
        bridge = network.bridge()
        dht, west, east = (network.host(bridge, f"10.77.0.{n}") for n in (1, 2, 3))
        network.enter_context(Process("dht", "--listen", "10.77.0.1:6881", inside=dht))
        options = ("join", "room", "--dht", "10.77.0.1:6881", "--config", config)
        halves = [
            [network.enter_context(Process(*options, inside=host)) for _ in range(5)]
            for host in (west, east)
        ]
        ids = [{member.expect("listening")["id"] for member in half} for half in halves]

        def crossing():
            return [neighbors(m) & ids[1 - n] for n, half in enumerate(halves) for m in half]

        everyone = [*halves[0], *halves[1]]
        wait_for(lambda: all(map(neighbors, everyone)) and any(crossing()), 90)
        west.nft(
            "table ip split { chain in { type filter hook input priority 0; "
            "ip saddr 10.77.0.3 drop; }; chain out { type filter hook output priority 0; "
            "ip daddr 10.77.0.3 drop; }; }"
        )
        wait_for(lambda: not any(crossing()) and all(map(neighbors, everyone)), 60)
        west.nft("")
        wait_for(lambda: any(crossing()), 150)
        everyone[0].type("one swarm again\n")
        for member in everyone[1:]:
            member.expect("message", text="one swarm again")
