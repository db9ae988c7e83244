"""When a node answers on the public DHT, and how much. That DHT is the simulator's here."""

import pytest
import trio

from rendezvous.dht import PUBLIC_ROUTERS, DhtConfig, krpc
from rendezvous.dht.serving import Quota
from rendezvous.peers import Address
from rendezvous.sim._mainline import ROUTER
from tests.dht.test_node import client, values

QUERY = krpc.query(b"abcd", b"get", {b"id": bytes(20), b"target": bytes(20)}, read_only=True)


def public_node(lab, host, routers=None):
    names = lab.world.network.names
    names[Address.parse(PUBLIC_ROUTERS[0]).host] = names["router.sim"]
    return client(lab, host, dht_routers=routers, dht=DhtConfig(serve_after=100))


def watch_role(host):
    """A list that gets, for each query that the host sends, whether it claims to serve."""
    claims = []

    def note(data):
        if (message := krpc.decode(data))[b"y"] == b"q":
            claims.append(not message.get(b"ro"))

    host.on_datagram_sent = note
    return claims


class Asker:
    def __init__(self, lab):
        self.socket, self.answers = lab.world.add_host().bind_datagrams(None), []
        lab.nursery.start_soon(self.socket.run, lambda data, source: self.answers.append(data))

    async def ask(self, host, count=1):
        for _ in range(count):
            self.socket.send(QUERY, host.public_address)
        await trio.sleep(1)
        return self.answers


async def test_behind_nat_it_stays_read_only_whatever_its_contacts_ask(lab):
    claims = watch_role(host := lab.world.add_host(nat="home"))
    async with public_node(lab, host) as dht:
        await trio.sleep(1000)
        await values(dht)
        host._receive(QUERY, dht.contacts()[0].address)
        await values(dht)
        assert dht.statistics().queries_answered == 0
    assert claims and not any(claims)


async def test_a_stranger_who_gets_through_a_nat_shows_that_the_port_is_open(lab):
    host = lab.world.add_host(nat="home")
    async with public_node(lab, host):
        assert not await Asker(lab).ask(host), "it is too young to serve"
        await trio.sleep(200)
        assert await Asker(lab).ask(host)


@pytest.mark.parametrize("is_asked", [True, False], ids=["open", "firewall"])
async def test_on_a_public_address_it_serves_on_trial_and_goes_on_if_strangers_ask(lab, is_asked):
    claims = watch_role(host := lab.world.add_host())
    async with public_node(lab, host) as dht:
        await trio.sleep(200)
        assert claims[-1]
        await trio.sleep(500)
        if is_asked:
            assert await Asker(lab).ask(host)
        await trio.sleep(500)
        await values(dht)
        assert claims[-1] == is_asked


@pytest.mark.parametrize(
    ("routers", "is_limited"), [(None, True), (PUBLIC_ROUTERS[:1], True), ([ROUTER], False)]
)
async def test_only_a_public_node_limits_its_answers(lab, routers, is_limited):
    host = lab.world.add_host()
    async with public_node(lab, host, routers):
        await trio.sleep(200)
        answers = await Asker(lab).ask(host, 500)
    assert 9000 < sum(map(len, answers)) < 12_000 if is_limited else len(answers) == 500


def bytes_in_100_s(hosts):
    quota, sent = Quota(), 0
    for tick in range(10_000):
        if quota.allows(host := hosts[tick % len(hosts)], tick / 100):
            quota.charge(host, 1000, tick / 100)
            sent += 1000
    return sent


@pytest.mark.parametrize(
    ("form", "rate"),
    [("44.0.0.{}", 1000), ("2a00::{}", 1000), ("44.0.{}.1", 8000), ("2a00:{}::1", 8000)],
)
def test_the_quota_is_for_each_subnet_and_in_total(form, rate):
    sent = bytes_in_100_s([form.format(number) for number in range(1, 200)])
    assert sent == pytest.approx(110 * rate, rel=0.02)


def test_a_subnet_that_has_spent_its_share_leaves_room_for_others():
    quota = Quota()
    while quota.allows("44.0.0.1", 0):
        quota.charge("44.0.0.1", 1000, 0)
    assert quota.allows("44.0.1.1", 0)
