"""The list of members, and its events."""

from random import Random

import pytest
import trio

import rendezvous
from rendezvous import Member, MemberChanged, MemberDown, MemberUp, PeerEntry, TrustConfig
from rendezvous._base import cbor
from rendezvous._base.ed25519 import KeyPair
from rendezvous.presence import roster
from rendezvous.presence.comparison import Comparison
from rendezvous.presence.roll_call import RollCall
from rendezvous.presence.words import sign_entry, sign_suspicion
from rendezvous.records.keys import TopicKeys
from rendezvous.swarm.frames import Frame
from tests.support.lab import SECRET, until

TOPIC_HASH = TopicKeys("room", SECRET).topic_hash


def are_exact(members):
    ids = {member.id for member in members}
    return all(member.topic.members.keys() == ids - {member.id} for member in members)


def story(member, subject):
    """What one member was told of another."""
    kinds = {MemberUp: "up", MemberChanged: "changed"}
    events = member.seen(MemberUp | MemberChanged | MemberDown)
    return [kinds.get(type(e)) or e.reason for e in events if e.member.id == subject.id]


async def join(lab, members, **settings):
    """With no DHT, which would cost most of these tests' time."""
    return await lab.add(dht_routers=[], peers=[m.contact for m in members[:2]], **settings)


async def settled(lab, count):
    members = []
    for _ in range(count):
        members.append(await join(lab, members))
    await until(lambda: are_exact(members), 10, 0.25)
    await trio.sleep(5)
    return members


async def chain(lab, *settings):
    """Each member can dial only the one before it, and has no DHT."""
    members = []
    for each in settings:
        peers = [members[-1].contact] if members else []
        members.append(await lab.add(dht_routers=[], peers=peers, **each))
    cut = {members[n].host: n for n in range(len(members))}
    lab.world.network.blocked = lambda a, b: abs(cut.get(a.host, 0) - cut.get(b.host, 0)) > 1
    await trio.sleep(5)
    return members


def entry_of(keys):
    member, peer = Member(keys.public, None, {}), rendezvous.Peer(keys.public)
    return sign_entry(keys, TOPIC_HASH, 1, 1, member, peer)


def say(member, words):
    member.swarm.links.carrier.send(member.topic.neighbors, Frame.MEMBERS, cbor.encode(words))


async def test_everyone_lists_everyone_else_once_with_name_and_metadata(lab):
    members = await settled(lab, 11)
    late = await join(lab, members, name="late", metadata={"gpu": "a100 \N{SNOWMAN}"})
    await until(lambda: are_exact([*members, late]), 10)
    for member in members:
        assert member.topic.members[late.id] == Member(late.id, "late", {"gpu": "a100 \N{SNOWMAN}"})
        assert (story(member, late), story(late, member)) == (["up"], ["up"])
    for number in range(100):
        await late.topic.set_metadata({"n": str(number)})
    await late.topic.broadcast(b"hello")
    await trio.sleep(5)
    for member in members:
        assert member.topic.members[late.id].metadata == {"n": "99"}
        assert story(member, late).count("changed") in (1, 2)
        assert [(m.name, m.direct) for m in member.seen(rendezvous.Message)] == [("late", False)]


@pytest.mark.parametrize(
    ("ending", "seconds", "reason"), [("stop", 3, "left"), ("kill", 15, "lost")]
)
async def test_an_end_is_known_everywhere_once(lab, ending, seconds, reason):
    gone, *others = await settled(lab, 10)
    lab.nursery.start_soon(getattr(gone, ending))
    await until(lambda: are_exact(others), seconds)
    await trio.sleep(60)
    assert [story(member, gone) for member in others] == [["up", reason]] * 9
    assert sum(len(member.seen(MemberDown)) for member in others) == 9


@pytest.mark.parametrize(("pause", "reason"), [(0, "restarted"), (30, "lost")])
@pytest.mark.parametrize("clock_offset", [0, -90])
async def test_a_restart_under_one_key_is_one_down_and_one_up(
    lab, tmp_path, pause, reason, clock_offset
):
    others = await settled(lab, 7)
    we = await join(lab, others, data_dir=tmp_path)
    await until(lambda: are_exact([we, *others]))
    await trio.sleep(2)
    await we.kill()
    await trio.sleep(pause)
    host = lab.world.add_host(clock_offset=clock_offset)
    we = await join(lab, others, data_dir=tmp_path, host=host)
    await trio.sleep(40)
    assert are_exact([we, *others])
    assert [story(member, we) for member in others] == [["up", reason, "up"]] * 7


@pytest.mark.parametrize("size", [1, 6])
async def test_each_side_of_a_split_loses_the_other_once_and_regains_it_once(lab, size):
    members = await lab.add_swarm(12)  # It takes the DHT to heal a split.
    await until(lambda: are_exact(members), 10, 0.25)
    sides = members[:size], members[size:]
    lab.world.partition(*([member.host for member in side] for side in sides))
    await until(lambda: all(map(are_exact, sides)), 45, 0.5)
    await trio.sleep(30)
    lab.world.heal()
    await until(lambda: are_exact(members), 60, 0.5)
    await trio.sleep(40)
    for member in members:
        for other in set(members) - {member}:
            was_apart = (member in sides[0]) != (other in sides[0])
            assert story(member, other) == (["up", "lost", "up"] if was_apart else ["up"])


@pytest.mark.parametrize("ending", ["stop", "kill"])
async def test_a_member_that_goes_together_with_its_only_neighbour_is_noticed(lab, ending):
    first, middle, last = await chain(lab, {}, {}, {})
    assert last.id in first.topic.members and last.id not in first.topic.neighbors
    last.host.power_off()
    await getattr(middle, ending)()
    await until(lambda: not first.topic.members, 30, 0.5)


async def test_a_short_pause_takes_nobody_off_a_list(lab):
    members = await settled(lab, 8)
    members[0].host.pause(10)
    await trio.sleep(60)
    assert not any(member.seen(MemberDown) for member in members)


async def test_a_node_without_presence_keeps_and_passes_on_the_list_but_is_not_on_it(lab):
    first, middle, last = await chain(lab, {}, {"presence": False}, {})
    assert are_exact([first, last]) and middle.topic.members.keys() == {first.id, last.id}


async def test_names_and_members_are_shown_only_as_far_as_trust_allows(lab):
    real = PeerEntry(name="alice", fingerprints=[KeyPair(bytes(32)).public.hex()])
    wary, relay, impostor = await chain(
        lab, {"trust": TrustConfig(peers=[real])}, {}, {"name": "alice"}
    )
    await impostor.topic.broadcast(b"it is me")
    await until(lambda: wary.payloads)
    assert [m.topic.members[impostor.id].name for m in (wary, relay)] == [None, "alice"]
    assert wary.seen(rendezvous.Message)[0].name is None
    listed = [PeerEntry(name="relay", fingerprints=[relay.id.hex()])]
    wary.parts.policy.reconfigure(TrustConfig(mode="strict", peers=listed))
    await trio.sleep(1)
    assert (story(wary, impostor), wary.topic.members.keys()) == (["up", "untrusted"], {relay.id})


async def test_a_member_cannot_forge_an_entry(lab):
    liar, victim, witness = await settled(lab, 3)
    false = Member(victim.id, "mallory", {})
    signed = sign_entry(liar.parts.identity.keys, TOPIC_HASH, 1 << 60, 1, false, None).signed
    say(liar, [victim.id + signed[32:]])
    await trio.sleep(3)
    assert story(witness, victim) == ["up"]
    assert "signature" in witness.seen(rendezvous.NeighborDown)[0].reason


async def test_a_member_cannot_keep_a_live_one_off_the_list(lab):
    liar, victim, *others = await settled(lab, 8)
    first = liar.swarm.members.roster.rows[victim.id].entry
    for number in range(30):
        entry = liar.swarm.members.roster.rows[victim.id].entry
        suspicion = sign_suspicion(liar.parts.identity.keys, TOPIC_HASH, entry)
        say(liar, [[entry.signed, suspicion], first.signed])
        liar.swarm.links.carrier.send(liar.topic.neighbors, Frame.ROLL, number.to_bytes(8))
        await trio.sleep(1)
    await trio.sleep(30)
    assert [story(member, victim) for member in others] == [["up"]] * 6


async def test_a_suspicion_is_answered_even_if_its_signer_is_blocked(lab):
    accuser = KeyPair(b"a" * 32)
    trust = TrustConfig(blocked=[accuser.public.hex()])
    liar, witness, victim = await chain(lab, {}, {}, {"trust": trust})
    entry = liar.swarm.members.roster.rows[victim.id].entry
    say(liar, [[entry.signed, sign_suspicion(accuser, TOPIC_HASH, entry)]])
    await trio.sleep(10)
    assert story(witness, victim) == ["up"]


async def test_a_suspicion_raised_with_no_neighbour_left_still_reaches_its_subject(lab):
    other, subject, we = await chain(lab, {}, {}, {})
    for member in (other, subject):  # So only our side notices the loss.
        member.swarm.members._suspect = lambda *_, **__: None
    ends = {we.host, subject.host}
    lab.world.network.blocked = lambda a, b: {a.host, b.host} == ends
    we.swarm.links.carrier.link_to(subject.id).close("it was reset")
    await we.topic.join_peers([other.contact])
    await trio.sleep(25)
    assert story(we, subject) == ["up"]


def test_a_restart_that_has_ended_already_is_a_leave():
    rows, keys = roster.Roster(lambda id: False), KeyPair(bytes(32))
    first = entry_of(keys)
    for entry in (first, sign_entry(keys, TOPIC_HASH, 2, 2, first.member, None)):
        rows.take(roster.Row(entry), 0)
    assert [reason for _, reason in rows.changes] == [None, "left"]


async def test_a_roll_call_that_is_replayed_to_one_member_takes_nobody_off_its_list(lab):
    liar, we, _, far = await chain(lab, {}, {}, {}, {})
    liar.swarm.members._roll_call.receive = lambda *_: None
    for numbers, seconds in (([0], 3), (range(1, 300), 20), ([0], 90)):
        for number in numbers:
            liar.swarm.links.carrier.send([we.id], Frame.ROLL, number.to_bytes(8))
        await trio.sleep(seconds)
    assert story(we, far) == ["up"]


@pytest.mark.parametrize(("delay", "is_repeated"), [(1, False), (8, True)])
def test_a_roll_call_that_gets_the_names_of_an_older_one_is_repeated(delay, is_repeated):
    rows, neighbor = roster.Roster(lambda id: False), KeyPair(b"n" * 32)
    rows.take(roster.Row(entry_of(neighbor)), 0)
    call = RollCall(rows, b"w" * 32, Random(0), 0)
    call.neighbor_up(neighbor.public, 0)
    call.receive(neighbor.public, b"earlier!", 0)
    call.receive(neighbor.public, b"later!!!", delay)
    call.tick(10)
    assert (delay + 10 < call.deadline < 30) == is_repeated


def test_made_up_names_do_not_crowd_out_those_whose_entries_are_on_their_way():
    rows, late = roster.Roster(lambda id: False), KeyPair(b"l" * 32)
    call = RollCall(rows, b"w" * 32, Random(0), 0)
    call.neighbor_up(b"n" * 32, 0)
    made_up = b"".join(number.to_bytes(6) for number in range(roster.MAX_MEMBERS))
    for names in (made_up, late.public[:6]):
        call.receive(b"n" * 32, bytes(8) + names, 0)
    rows.take(roster.Row(entry_of(late)), 1)
    call.learned(late.public, 1, is_fresh=False)
    call.tick(20)
    assert rows.rows[late.public].is_listed


def test_full_lists_that_differ_are_not_compared_for_ever(monkeypatch):
    monkeypatch.setattr(roster, "MAX_MEMBERS", 4)
    ring = {bytes([n]): Comparison(roster.Roster(lambda id: False), Random(n)) for n in range(3)}
    for id, each in ring.items():
        for number in range(4):
            each.roster.take(roster.Row(entry_of(KeyPair(id + number.to_bytes(31)))), 0)
        for other in ring.keys() - {id}:
            each.neighbor_up(other)
    for _ in range(50):
        for id, each in ring.items():
            while each.sends:
                peer, body = each.sends.pop(0)
                ring[peer].receive(id, body, 0)
                ring[peer].go_on(0)
    assert not any(each.sends for each in ring.values())


async def test_the_list_has_a_bound_and_listed_keys_come_first(lab, monkeypatch, caplog):
    monkeypatch.setattr(roster, "MAX_MEMBERS", 6)
    friend = KeyPair(b"f" * 32)
    trust = TrustConfig(peers=[PeerEntry(name="friend", fingerprints=[friend.public.hex()])])
    we, liar = await chain(lab, {"trust": trust}, {})
    for keys in (*(KeyPair(bytes([n]) * 32) for n in range(20)), friend):
        say(liar, [entry_of(keys).signed])
    await trio.sleep(1)
    assert len(we.topic.members) == 5 and friend.public in we.topic.members
    assert "is full" in caplog.text


async def test_a_newcomer_gets_the_list_once(lab, monkeypatch):
    monkeypatch.setattr(RollCall, "wish", lambda *_, **__: None)  # Made-up members cannot answer.
    members = await settled(lab, 7)
    keys = [KeyPair(n.to_bytes(32)) for n in range(400)]
    route = members[0].swarm.local_peer()
    signed = [
        sign_entry(k, TOPIC_HASH, 1, 1, Member(k.public, None, {}), route).signed for k in keys
    ]
    members[0].swarm.dispatcher.receive(b"", Frame.MEMBERS, cbor.encode(signed))
    await until(lambda: all(len(member.topic.members) == 406 for member in members))
    await trio.sleep(2)
    late, sizes = await join(lab, members), []
    for frame in (Frame.MEMBERS, Frame.COMPARE):
        handlers = late.swarm.dispatcher.handlers
        handlers[frame] = lambda p, body, h=handlers[frame]: (sizes.append(len(body)), h(p, body))
    await trio.sleep(8)
    assert len(late.topic.members) == 407 and sum(sizes) < 1.2 * sum(map(len, signed))


@pytest.mark.parametrize("metadata", [{"a": 1}, {1: "a"}, ["a"], {"a": "b" * 512}, {"a": "\ud800"}])
def test_metadata_is_short_text(metadata):
    with pytest.raises(rendezvous.ConfigError, match="metadata"):
        rendezvous.Config(metadata=metadata)
