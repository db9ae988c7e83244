import math

from rendezvous.gossip import messages as m
from rendezvous.gossip.plumtree import Plumtree
from rendezvous.gossip.settings import GossipConfig

HI = m.Gossip.of(b"hi", 2)
RELAYED = m.Gossip.of(b"hi", 3)


class Content(bytes):
    @property
    def author(self):
        return self[:1]


def tree(eager=(), lazy=(), **settings):
    def open_content(sender, gossip):
        return None if gossip.content == b"forged" else Content(gossip.content)

    state = Plumtree(GossipConfig(cache_retention=30, **settings), 90, open_content)
    for peer in (*eager, *lazy):
        state.neighbor_up(peer, math.inf)
    for peer in lazy:
        state.handle(peer, m.Prune(), 0)
    return state


def sent(state):
    sends, state.sends = state.sends, []
    return [(peer, message) for peers, message in sends for peer in peers]


def test_a_new_message_goes_on_as_a_payload_or_later_as_an_id():
    state = tree([b"from", b"eager"], [b"lazy"])
    assert state.handle(b"from", HI, 0) == b"hi"
    assert sent(state) == [(b"eager", RELAYED)]
    state.tick(state.deadline)
    assert sent(state) == [(b"lazy", m.IHave(((HI.id, 3),)))]


def test_a_duplicate_is_not_delivered_and_prunes_its_link():
    state = tree([b"a", b"b"])
    state.handle(b"a", HI, 0)
    sent(state)
    assert state.handle(b"b", HI, 0) is None
    assert (sent(state), list(state.lazy)) == ([(b"b", m.Prune())], [b"b"])


def test_only_the_lowest_recent_author_prunes():
    state = tree([b"a", b"b"])
    state.handle(b"a", m.Gossip.of(b"0 speaks first", 0), 0)
    for now, lazy in ((1, []), (10, [b"b"])):
        for peer in (b"a", b"b"):
            state.handle(peer, m.Gossip.of(b"9 speaks at %d" % now, 0), now)
        assert list(state.lazy) == lazy


def test_a_missing_message_is_grafted_from_each_announcer_in_turn():
    state = tree(lazy=[b"a", b"b"])
    for peer in (b"a", b"b"):
        state.handle(peer, m.IHave(((HI.id, 1),)), 0)
    for peer, due in ((b"a", 0.08), (b"b", 0.12)):
        assert math.isclose(state.deadline, due)
        state.tick(state.deadline)
        assert sent(state) == [(peer, m.Graft(HI.id, 1))]
    state.tick(state.deadline)
    assert state.deadline == math.inf


def test_the_wait_before_a_graft_learns_how_slow_the_tree_is():
    state = tree([b"slow"], [b"quick"])
    state.handle(b"quick", m.IHave(((HI.id, 1),)), 0)
    state.handle(b"slow", HI, 0.07)
    state.tick(1)
    state.handle(b"quick", m.IHave(((bytes(32), 1),)), 1)
    assert state.deadline > 1.2


def test_a_graft_is_served_from_the_cache_until_that_expires():
    state = tree([b"from"], [b"lazy"])
    state.handle(b"from", HI, 0)
    state.handle(b"lazy", m.Graft(HI.id, 0), 0)
    assert sent(state) == [(b"lazy", RELAYED)]
    state.tick(31)
    sent(state)
    state.handle(b"lazy", m.Graft(HI.id, 0), 31)
    assert sent(state) == []


def test_a_much_shorter_path_replaces_the_long_one():
    state = tree([b"far"], [b"near"])
    state.handle(b"near", m.IHave(((HI.id, 1),)), 0)
    state.handle(b"far", m.Gossip.of(b"hi", 7), 0)
    assert sent(state) == [(b"near", m.Graft(None, 1)), (b"far", m.Prune())]


def test_strangers_wrong_ids_and_refused_content_go_nowhere():
    state = tree([b"a", b"b"])
    for message in (HI, m.Graft(None, 0), m.Prune(), m.IHave(((HI.id, 0),))):
        assert state.handle(b"stranger", message, 0) is None
    assert state.handle(b"a", m.Gossip(HI.id, b"other", 0), 0) is None
    assert state.handle(b"a", m.Gossip.of(b"forged", 0), 0) is None
    assert (sent(state), [*state.eager, *state.lazy]) == ([], [b"a", b"b"])
    assert state.handle(b"a", HI, 0) == b"hi"


def test_a_message_for_neighbours_reaches_lazy_ones_and_is_not_relayed():
    state = tree([b"eager"], [b"lazy"])
    state.broadcast_neighbors(b"hi")
    assert [peer for peer, _ in sent(state)] == [b"eager", b"lazy"]
    assert state.handle(b"lazy", m.Gossip.of(b"hi", None), 0) == b"hi"
    assert sent(state) == []


def test_a_new_neighbour_is_offered_only_what_came_since_it_began_to_listen():
    state = tree()
    state.broadcast(b"before", b"me", 1)
    state.broadcast(b"hi", b"me", 3)
    state.neighbor_up(b"new", 2)
    assert sent(state) == [(b"new", m.IHave(((HI.id, 0),)))]


def test_the_last_round_does_not_overflow():
    state = tree([b"a", b"b"])
    state.handle(b"a", m.Gossip.of(b"hi", 0xFFFF), 0)
    assert sent(state) == [(b"b", m.Gossip.of(b"hi", 0xFFFF))]


def test_every_table_is_bounded():
    state = tree([b"a"], cache_bytes=10_000, max_seen=100)
    for number in range(20_000):
        state.handle(b"a", m.Gossip.of(b"%d" % number, 0), 0)
        state.handle(b"a", m.IHave(((number.to_bytes(32), 0),)), 0)
    assert len(state._seen) == 100
    assert len(state._cache) < 50
    assert len(state._missing) == 1 << 14
