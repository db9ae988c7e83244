import pytest

from tests.support.commands import Process, wait_for
from tests.support.namespaces import Namespaces

pytestmark = [pytest.mark.namespaces, pytest.mark.timeout(400)]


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
            return [m.neighbors() & ids[1 - n] for n, half in enumerate(halves) for m in half]

        everyone = [*halves[0], *halves[1]]
        wait_for(lambda: all(map(Process.neighbors, everyone)) and any(crossing()), 90)
        west.drop(input="ip saddr 10.77.0.3", output="ip daddr 10.77.0.3")
        wait_for(lambda: not any(crossing()) and all(map(Process.neighbors, everyone)), 60)
        west.drop()
        wait_for(lambda: any(crossing()), 150)
        everyone[0].type("one swarm again\n")
        for member in everyone[1:]:
            member.expect("message", text="one swarm again")
