from collections import defaultdict, deque
from random import Random

import pytest

from rendezvous.gossip import messages as m
from rendezvous.gossip.hyparview import HyParView, Send
from rendezvous.gossip.settings import GossipConfig


def info(name):
    return m.PeerInfo(str(name).encode(), f"at {name}".encode())


def view(name="me", *, active=(), passive=(), seed=0):
    state = HyParView(info(name), GossipConfig(), Random(seed), 0)
    state.active.update(map(info, active))
    state.passive.update(map(info, passive))
    return state


def sent(state):
    output, state.output = state.output, []
    return [(effect.peer.id, effect.message) for effect in output if isinstance(effect, Send)]


def test_a_join_is_three_messages():
    joiner, contact = view("joiner"), view("contact", active=["old"])
    joiner.join(contact.me, 0)
    assert sent(joiner) == [(b"contact", m.Join(b"at joiner"))]
    contact.handle(b"joiner", m.Join(b"at joiner"), 0)
    assert sent(contact) == [
        (b"joiner", m.Neighbor(True, b"at contact")),
        (b"old", m.ForwardJoin(joiner.me, 6)),
    ]
    joiner.handle(b"contact", m.Neighbor(True, b"at contact"), 0)
    assert sent(joiner) == [(b"contact", m.Neighbor(True, b"at joiner"))]
    contact.handle(b"joiner", m.Neighbor(True, b"at joiner"), 0)
    assert sent(contact) == []


def test_a_full_view_refuses_low_priority_and_evicts_for_high():
    state = view(active=range(5))
    state.handle(b"low", m.Neighbor(False, None), 0)
    assert [type(message) for _, message in sent(state)] == [m.ShuffleReply, m.Disconnect]
    state.handle(b"high", m.Neighbor(True, None), 0)
    (evicted,) = [peer for peer, message in sent(state) if message == m.Disconnect(True)]
    assert (len(state.active), b"high" in state.active, evicted in state.passive) == (5, True, True)


def evictions_while_all_come_back(count, **settings):
    """Each peer knows only us, and insists whenever it is out."""
    state, evictions = HyParView(info("me"), GossipConfig(**settings), Random(0), 0), []
    for second in range(20):
        for peer in map(info, range(count)):
            if peer.id not in state.active:
                state.handle(peer.id, m.Neighbor(True, peer.data), second)
        evictions.append(sum(message == m.Disconnect(True) for _, message in sent(state)))
    return state, evictions


def test_peers_with_no_other_way_in_are_evicted_once_at_most_and_then_stay():
    state, evictions = evictions_while_all_come_back(30)
    assert (len(state.active), sum(evictions)) == (30, 25)
    state.handle(b"new", m.Join(None), 20)
    assert sum(isinstance(message, m.ForwardJoin) for _, message in sent(state)) == 4


def test_guests_have_a_bound_and_free_their_places_when_they_go():
    state, evictions = evictions_while_all_come_back(30, max_guests=10)
    assert len(state.active) == 15 and evictions[-1]
    for peer in list(state.active):
        state.lost(peer, "gone", 20)
    for number in range(10):
        state.handle(b"new %d" % number, m.Neighbor(False, None), 20)
    assert len(state.active) == 5


def test_a_forward_join_walks_leaves_a_spare_and_ends_in_a_request():
    state = view(active=["from", "next"])
    state.handle(b"from", m.ForwardJoin(info("new"), 3), 0)
    assert sent(state) == [(b"next", m.ForwardJoin(info("new"), 2))]
    assert b"new" in state.passive
    state.handle(b"from", m.ForwardJoin(info("new"), 0), 0)
    assert sent(state) == [(b"new", m.Neighbor(True, b"at me"))]


def test_a_shuffle_carries_three_and_four_and_is_answered_at_its_origin():
    origin, end = view(active=range(5), passive=range(10, 20)), view("end", active=["a", "b"])
    origin.tick(60)
    ((_, shuffle),) = sent(origin)
    assert (len(shuffle.peers), shuffle.peers[-1], shuffle.ttl) == (8, origin.me, 6)
    end.handle(b"a", m.Shuffle(b"me", shuffle.peers, 0), 60)
    assert [(effect.peer, type(effect.message)) for effect in end.output] == [
        (origin.me, m.ShuffleReply)
    ]
    assert len(end.passive) == 8


def test_a_slow_spare_is_kept_and_a_dead_one_is_dropped():
    state = view(active=["gone"], passive=["a", "b"])
    state.lost(b"gone", "reset", 0)
    ((first, request),) = sent(state)
    assert request.high_priority
    state.tick(1.5)
    ((second, _),) = sent(state)
    assert {first, second} == set(state.passive)
    state.lost(second, "refused", 1.6)
    assert set(state.passive) == {first}


def test_having_sent_the_last_neighbor_does_not_swallow_a_later_join():
    state = view()
    state.handle(b"peer", m.Neighbor(True, None), 0)
    sent(state)
    state.handle(b"peer", m.Join(None), 1)
    assert sent(state) == [(b"peer", m.Neighbor(True, b"at me"))]


def test_a_reply_that_crosses_an_eviction_evicts_nobody():
    state = view()
    for number in range(6):
        state.handle(b"%d" % number, m.Join(None), 0)
    (evicted,) = [peer for peer, message in sent(state) if message == m.Disconnect(True)]
    state.handle(evicted, m.Neighbor(True, None), 0.1)
    assert sent(state) == [(evicted, m.Disconnect(True))]


def test_hearsay_does_not_replace_a_neighbours_own_address():
    state = view(active=["a", "b"])
    lie = m.PeerInfo(b"a", b"elsewhere")
    state.handle(b"b", m.ForwardJoin(lie, 0), 0)
    state.handle(b"b", m.ShuffleReply((lie,)), 0)
    assert state.active[b"a"] == b"at a"


class Network:
    """Delivers in order on each link, and in a random order across links."""

    def __init__(self, seed):
        self.random = Random(seed)
        self.nodes = {}
        self.links = defaultdict(deque)
        self.now = 0

    def settle(self):
        for _ in range(200_000):
            for name, node in self.nodes.items():
                for peer, message in sent(node):
                    self.links[name, peer].append(message)
            if not self.links:
                return
            sender, receiver = link = self.random.choice(list(self.links))
            message = self.links[link].popleft()
            if not self.links[link]:
                del self.links[link]
            if receiver in self.nodes:
                self.nodes[receiver].handle(sender, message, self.now)
            else:
                self.nodes[sender].lost(receiver, "refused", self.now)
        pytest.fail("the messages never stop")

    def run(self, seconds):
        for _ in range(seconds):
            self.now += 1
            for node in self.nodes.values():
                if node.deadline <= self.now:
                    node.tick(self.now)
            self.settle()

    def check(self):
        reached = [next(iter(self.nodes))]
        for name in reached:
            node = self.nodes[name]
            assert len(node.active.keys() - node._guests) <= 5 and len(node.passive) <= 30
            assert not set(node.passive) & {name, *node.active}
            assert all(name in self.nodes[peer].active for peer in node.active)
            reached += [peer for peer in node.active if peer not in reached]
        assert len(reached) == len(self.nodes)


@pytest.mark.parametrize("seed", range(8))
def test_views_stay_symmetric_bounded_and_connected_when_half_the_nodes_die(seed):
    network = Network(seed)
    for number in range(40):
        node = view(number, seed=seed * 100 + number)
        if network.nodes:
            node.join(network.random.choice(list(network.nodes.values())).me, 0)
        network.nodes[node.me.id] = node
        network.settle()
    network.run(130)
    network.check()
    dead = network.random.sample(list(network.nodes), 20)
    for name in dead:
        del network.nodes[name]
    for node in network.nodes.values():
        for name in dead:
            node.lost(name, "reset", network.now) if name in node.active else None
    network.run(5)
    network.check()
