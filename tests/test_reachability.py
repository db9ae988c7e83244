"""Which addresses a node gives out."""

from types import SimpleNamespace

import pytest

from rendezvous import Address, Config
from rendezvous.reachability import OwnAddresses

FIVE = ["169.254.10.1", "169.254.20.1", "172.20.0.1", "192.168.56.1", "192.168.1.23"]
LOOPBACK = {"127.0.0.1": "127.0.0.1"}
DEFAULT = {"192.0.2.1": "192.168.1.23"}
DEFAULT6 = {"2001:db8::1": "2a00::5"}


def given_out(routes, *, adapters=(), lan=(), seen=(), bound="::", routers=("127.0.0.1:1",)):
    network = SimpleNamespace(
        source_host=lambda address: routes.get(address.host),
        adapter_hosts=lambda: ["127.0.0.1", "::1", "fe80::1", *adapters],
    )
    dht = SimpleNamespace(external_hosts=list(seen), contacts=list)
    addresses = OwnAddresses(Address(bound, 1), Config(dht_routers=routers), dht, network, lan)
    return [address.host for address in addresses()]


@pytest.mark.parametrize(
    ("routes", "options", "expected"),
    [
        (LOOPBACK | DEFAULT, {"lan": FIVE}, ["192.168.1.23", *FIVE[2:4], "127.0.0.1"]),
        (DEFAULT, {"lan": FIVE}, ["192.168.1.23", *FIVE[2:4], "169.254.10.1"]),
        (LOOPBACK | DEFAULT, {"adapters": FIVE, "seen": ["127.0.0.1"]}, [FIVE[4], "127.0.0.1"]),
        (LOOPBACK, {"adapters": ["10.0.0.5", "fd00::5"]}, ["10.0.0.5", "fd00::5", "127.0.0.1"]),
        (LOOPBACK, {"adapters": ["fd00::5", FIVE[0]], "bound": "0.0.0.0"}, ["127.0.0.1", FIVE[0]]),
        ({}, {}, ["127.0.0.1"]),
        (DEFAULT6, {"seen": ["2a00::5"]}, ["2a00::5"]),
        (DEFAULT | DEFAULT6, {"seen": ["44.0.0.1"]}, ["192.168.1.23", "2a00::5", "44.0.0.1"]),
        (DEFAULT, {"bound": "127.0.0.1", "adapters": FIVE}, ["127.0.0.1"]),
    ],
)
async def test_the_default_route_comes_first_and_link_local_last(routes, options, expected):
    assert given_out(routes, **options) == expected


async def test_what_the_dht_sees_keeps_its_place_among_many_routes():
    routes = DEFAULT | {f"10.{n}.0.1": f"10.{n}.0.2" for n in range(5)}
    hosts = given_out(routes, routers=[f"10.{n}.0.1:1" for n in range(5)], seen=["44.0.0.1"])
    assert hosts == ["192.168.1.23", "10.0.0.2", "10.1.0.2", "44.0.0.1"]
