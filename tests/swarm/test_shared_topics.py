"""Linked nodes find the other topics that they share, and learn nothing of the rest."""

from contextlib import AsyncExitStack, asynccontextmanager
from random import Random

import pytest
import trio

import rendezvous
from rendezvous import sim
from rendezvous._base.clock import unix_minute
from rendezvous.node import node_parts
from rendezvous.records.keys import TopicKeys
from rendezvous.startup import start_node
from rendezvous.swarm import Credentials, matching
from rendezvous.swarm.frames import Frame
from rendezvous.swarm.matching import POINTS, Answer, Question
from tests.support.lab import OTHER_SECRET, SECRET, until

NAMES = [f"topic {number}" for number in range(6)]


async def open_all(stack, node, names, secret=SECRET, **options):
    return [
        await stack.enter_async_context(node.open_topic(name, secret=secret, **options))
        for name in names
    ]


def test_a_hundred_topics_meet_in_seconds_on_a_small_dht_with_no_ban():
    async def main(internet):
        names = [f"topic {number}" for number in range(100)]
        async with AsyncExitStack() as stack:
            a, b = [await stack.enter_async_context(internet.open_node()) for _ in range(2)]
            topics = await open_all(stack, a, names) + await open_all(stack, b, names[::-1])
            await until(lambda: all(topic.neighbors for topic in topics), 15, 0.1)
            assert internet._world.dht.bans == 0
            internet.crash(a)
            internet.crash(b)

    sim.simulate(main, seed=1, dht=sim.DhtModel(nodes=20, silent=0))


class Side:
    """A node with no DHT. `heard` has each frame that reached it, with its link."""

    def __init__(self, stack, node, contact):
        self.stack, self.node, self.contact, self.heard = stack, node, contact, []
        self.parts = node_parts(node)
        receive = self.parts.switchboard.receive

        def note(link, frame):
            self.heard.append((link, frame))
            if frame[0] not in self.ignored:
                receive(link, frame)

        self.parts.switchboard.receive, self.ignored = note, ()

    def frames(self, kind):
        return [frame[1:] for _, frame in self.heard if frame[0] == kind]

    def link(self, other):
        return self.parts.links._links[other.node.id]

    async def open(self, *names, **options):
        return await open_all(self.stack, self.node, names, **options)

    async def meet(self, other, name="lobby"):
        (lobby,) = await self.open(name)
        await lobby.join_peers([other.contact])
        await lobby.wait_joined()


@asynccontextmanager
async def sides(lab, count, **settings):
    """The first one has the topic in which the others can `meet` it."""
    async with AsyncExitStack() as stack:
        made = []
        for _ in range(count):
            host, config = lab.world.add_host(), lab.config(dht_routers=[], **settings)
            node = await stack.enter_async_context(start_node(config, host.environment))
            made.append(Side(stack, node, f"{node.id}@{host.public_address}"))
        await made[0].open("lobby")
        yield made


def mark_of(side, name):
    keys, minute = TopicKeys(name, SECRET), unix_minute(side.parts.environment.wall_clock())
    credentials = Credentials(keys.name, keys.topic_hash, lambda m: [keys.minute_secret(m)])
    return minute, credentials.marks(minute)[0]


async def test_only_topics_with_one_name_and_a_common_secret_meet_or_send_a_ticket(lab):
    async with sides(lab, 2) as (a, b):
        hidden = lab.config(dht_routers=[], hidden=True)
        shared = await a.open(*NAMES) + await b.open(*NAMES)
        shared += await a.open("hidden", config=hidden) + await b.open("hidden", config=hidden)
        shared += await a.open("changing", secret=OTHER_SECRET, previous_secret=SECRET)
        shared += await b.open("changing")
        apart = await a.open("ours", "both") + await b.open("theirs", "both", secret=OTHER_SECRET)
        await b.meet(a)
        await trio.sleep(5)
        assert all(topic.neighbors for topic in shared)
        assert not any(topic.neighbors for topic in apart)
        assert a.frames(Frame.REFUSE) == b.frames(Frame.REFUSE) == []
        later = await a.open("later")
        await trio.sleep(400)
        later += await b.open("later")
        await until(lambda: all(topic.neighbors for topic in later), 3)


@pytest.mark.scenarios
async def test_more_topics_than_one_question_holds_meet_with_work_in_step_with_them(
    lab, monkeypatch
):
    names, proofs, prove = [f"{number}" for number in range(POINTS + 25)], [], Credentials.prove
    monkeypatch.setattr(Credentials, "prove", lambda *given: proofs.append(1) or prove(*given))
    async with sides(lab, 2) as (a, b):
        topics = await a.open(*names) + await b.open(*names)
        await b.meet(a)
        await until(lambda: all(topic.neighbors for topic in topics), 5, 0.1)
        assert len(proofs) < 15 * len(topics)


async def test_a_peer_that_shares_no_more_sees_one_question_however_many_topics_we_have(lab):
    async with sides(lab, 3) as (a, b, c):
        await a.open(*(f"{number}" for number in range(POINTS + 1)))
        await c.open(*NAMES[:3])
        await trio.sleep(2)
        await b.meet(a)
        await c.meet(a)
        await trio.sleep(10)
        assert len(b.frames(Frame.QUESTION)) == len(c.frames(Frame.QUESTION)) == 1
        assert a.frames(Frame.QUESTION) == [], "a node with few topics never asks"
        assert len({len(answer) for answer in a.frames(Frame.ANSWER)}) == 1
        points = [Question.decode(side.frames(Frame.QUESTION)[0]).points for side in (b, c)]
        assert len({*points[0], *points[1]}) == 2 * POINTS


async def test_an_answer_confirms_only_what_was_asked_and_repeats_no_tag(lab):
    async with sides(lab, 2) as (a, b):
        await a.open(*NAMES[:2])
        await b.meet(a)
        (minute, asked), (_, guessed) = mark_of(b, NAMES[0]), mark_of(b, NAMES[1])
        scalar = matching.new_scalar(Random(1))
        question = Question(minute, [matching.blind(scalar, asked)] * POINTS)
        for count in (1, 2):
            b.link(a).send(bytes([Frame.QUESTION]) + question.encode())
            await until(lambda count=count: len(b.frames(Frame.ANSWER)) == count)
        first, second = map(Answer.decode, b.frames(Frame.ANSWER))
        binding = b.link(a).session.id + a.node.id
        assert matching.has_mark(first, binding, 0, asked, scalar)
        assert not matching.has_mark(first, binding, 0, guessed, scalar)
        assert first.tags.isdisjoint(second.tags)


@pytest.mark.parametrize("source", ["our own", "another member's"])
async def test_an_answer_that_is_passed_on_brings_no_ticket(lab, source):
    async with sides(lab, 3) as (middle, a, c):
        middle.ignored = (Frame.QUESTION, Frame.ANSWER)
        await c.open(*NAMES[:3])
        await middle.open("back room")  # In the lobby, `a` would meet `c` itself.
        await c.meet(middle, "back room")
        await a.meet(middle)
        await trio.sleep(5)
        await a.open(*NAMES)
        await until(lambda: middle.frames(Frame.QUESTION))
        answerer = a if source == "our own" else c
        middle.link(answerer).send(bytes([Frame.QUESTION]) + middle.frames(Frame.QUESTION)[0])
        await until(lambda: middle.frames(Frame.ANSWER))
        tickets = len(middle.frames(Frame.ADMIT))
        middle.link(a).send(bytes([Frame.ANSWER]) + middle.frames(Frame.ANSWER)[0])
        await trio.sleep(3)
        assert a.frames(Frame.ANSWER)
        assert len(middle.frames(Frame.ADMIT)) == tickets


async def test_a_stranger_is_neither_asked_nor_answered(lab):
    async with sides(lab, 2) as (a, stranger):
        await a.open(*NAMES)
        link = await stranger.parts.links.connect(rendezvous.Peer.parse(a.contact))
        question = Question(mark_of(a, "lobby")[0], [matching.random_point(Random(1))] * POINTS)
        link.send(bytes([Frame.QUESTION]) + question.encode())
        await trio.sleep(3)
        assert a.frames(Frame.QUESTION)
        assert stranger.heard == []


async def test_a_match_still_has_to_pass_the_topics_gate(lab):
    trust = rendezvous.TrustConfig(admit=lambda applicant: applicant.topic != NAMES[0].encode())
    async with sides(lab, 2, trust=trust) as (a, b):
        (barred, *others), _ = await a.open(*NAMES), await b.open(*NAMES)
        await b.meet(a)
        await trio.sleep(5)
        assert all(topic.neighbors for topic in others)
        assert not barred.neighbors


async def test_questions_are_answered_within_a_budget_and_a_bad_point_ends_the_link(lab):
    async with sides(lab, 2) as (a, b):
        await b.meet(a)
        link, minute = b.link(a), mark_of(b, "lobby")[0]
        point = matching.random_point(Random(1))
        for count in range(40):  # Each change of minute costs a new scalar.
            question = Question(minute + count % 2, [point] * POINTS)
            link.send(bytes([Frame.QUESTION]) + question.encode())
            await trio.sleep(0.1)
        assert 0 < len(b.frames(Frame.ANSWER)) < 10
        link.send(bytes([Frame.QUESTION]) + Question(minute, [bytes(32)] * POINTS).encode())
        await until(lambda: link.close_reason)
        assert a.parts.matchmaker._talks.keys() <= set(a.parts.links._links.values())
