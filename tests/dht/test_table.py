from random import Random

from rendezvous.dht.krpc import Contact
from rendezvous.dht.table import K, Table
from rendezvous.peers import Address


def filled(random, count=2000):
    table = Table(random.randbytes(20))
    for port in range(1, count + 1):
        table.heard_from(Contact(random.randbytes(20), Address("127.0.0.1", port)), 0)
    return table


def test_closest_is_exact():
    random = Random(1)
    table = filled(random)
    for target in (random.randbytes(20) for _ in range(1000)):
        goal = int.from_bytes(target)
        ranked = sorted(table.contacts(), key=lambda contact: int.from_bytes(contact.id) ^ goal)
        assert table.closest(target) == ranked[:K]


def test_the_table_stays_small_however_many_nodes_answer():
    table = filled(Random(2), 20_000)
    assert 8 * K < len(table) < 16 * K
    assert len(table._entries) <= 2 * K * len(table.buckets)


def test_a_spare_replaces_a_node_that_misses_twice():
    table = filled(Random(3))
    size, victim = (
        len(table),
        max(table.contacts(), key=lambda c: int.from_bytes(c.id) ^ table.node.long_id),
    )
    table.missed(victim.address)
    assert table.doubtful(0) == [victim]
    table.missed(victim.address)
    assert victim not in table.contacts()
    assert len(table) == size


def test_one_public_host_gets_one_entry():
    random, table = Random(4), Table(bytes(20))
    for port in range(1, 20):
        table.heard_from(Contact(random.randbytes(20), Address("44.1.2.3", port)), 0)
    assert len(table) == 1


def test_on_the_public_dht_a_subnet_gets_one_entry():
    hosts = ["44.1.2.3", "44.1.2.4", "44.1.3.3", "2a00:1::1", "2a00:1::2", "2a00:1:0:1::1"]
    for is_public, size in ((True, 4), (False, 6)):
        random, table = Random(4), Table(bytes(20), is_public=is_public)
        for host in hosts:
            table.heard_from(Contact(random.randbytes(20), Address(host, 1)), 0)
        assert len(table) == size


def test_ids_on_the_edges_of_buckets_have_a_place():
    table = filled(Random(5), 50)
    for port, edge in enumerate((2**160 - 1, 2**159, 2**159 - 1, 0), start=5000):
        table.heard_from(Contact(edge.to_bytes(20), Address("127.0.0.1", port)), 0)
    assert all(bucket.has_in_range(node) for bucket in table.buckets for node in bucket.get_nodes())
