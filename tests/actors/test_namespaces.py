import time

import pytest

from tests.support.commands import Process, wait_for
from tests.support.namespaces import Namespaces

pytestmark = [pytest.mark.namespaces, pytest.mark.timeout(400)]


@pytest.mark.parametrize("were_linked", [True, False], ids=["torn apart", "formed apart"])
def test_a_silent_split_heals_on_real_sockets(tmp_path, were_linked):
    """Nobody talks and the bubble rule is off, so neither of the reference's merges can help."""
    (config := tmp_path / "config.toml").write_text("bubble_merge.enabled = false")
    with Namespaces() as network:
        bridge = network.bridge()
        dht, west, east = (network.host(bridge, f"10.77.0.{n}") for n in (1, 2, 3))
        cut = {"input": "ip saddr 10.77.0.3", "output": "ip daddr 10.77.0.3"}
        west.drop(**{} if were_linked else cut)
        network.enter_context(Process("dht", "--listen", "10.77.0.1:6881", inside=dht))
        options = ("join", "room", "--dht", "10.77.0.1:6881", "--config", config)
        halves = [
            [network.enter_context(Process(*options, inside=host)) for _ in range(2)]
            for host in (west, east)
        ]
        everyone = [*halves[0], *halves[1]]
        east_ids = {member.expect("listening")["id"] for member in halves[1]}

        def is_split():
            return not any(member.neighbors() & east_ids for member in halves[0])

        if were_linked:
            wait_for(lambda: not is_split(), 90)
            west.drop(**cut)
        # Long enough for every dial that began earlier to have failed.
        wait_for(lambda: is_split() and all(map(Process.neighbors, everyone)), 90, steady=12)
        west.drop()
        wait_for(lambda: not is_split(), 150, steady=2)
        everyone[0].type("one swarm again\n")
        for member in everyone[1:]:
            member.expect("message", text="one swarm again")


def test_thirty_members_behind_nat_stay_with_one_public_member():
    with Namespaces() as network:
        internet = network.bridge()
        server = network.host(internet, "10.78.0.1")
        network.enter_context(Process("dht", "--listen", "10.78.0.1:6881", inside=server))
        options = ("join", "room", "--dht", "10.78.0.1:6881")
        public = network.enter_context(Process(*options, inside=server))
        homes = []
        for number in range(30):
            router = network.nat(internet, f"10.78.0.{number + 10}", f"10.79.{number}.1")
            home = network.host(router, f"10.79.{number}.2", f"10.79.{number}.1")
            homes.append(network.enter_context(Process(*options, inside=home)))
            homes[-1].expect("listening")
        wait_for(lambda: len(public.neighbors()) == 30, 30)
        evictions = len(public.events("neighbor_down"))
        time.sleep(15)
        assert (len(public.neighbors()), len(public.events("neighbor_down"))) == (30, evictions)
        homes[0].type("hello\n")
        for member in homes[1:]:
            member.expect("message", text="hello")
