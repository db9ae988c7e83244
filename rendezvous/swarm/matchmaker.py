"""Finds the other topics that we share with a linked member, without waiting for the DHT.

A node with many topics asks each admitted peer, once, about those that are new and have no
neighbour. Every node answers. `matching.py` keeps both sides from learning which topics the other
has beyond their own, though a question shows that some topic is new and alone. A match only makes
the topic join that peer, which then passes its gate as usual.
"""

import bisect
import functools
import math
import operator
from collections.abc import Awaitable, Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from random import Random
from typing import NamedTuple, NoReturn, TypeVar

import trio

from .._base.clock import WallClock, unix_minute
from .._base.tasks import Alarm, Bell
from ..errors import ProtocolError
from ..peers import Id, Peer
from ..transport import Link
from . import matching
from .frames import Frame
from .gate import Gate
from .matching import POINTS, TAGS, Answer, Question

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_FEW_TOPICS = 4
"""The DHT serves this many at once, so a node with no more never asks."""
_HEAD_START_SECONDS = 1.0
"""The DHT goes first, and topics that are opened together share their questions."""
_NEW_SECONDS = 300.0
"""Whoever opens a topic later asks in its turn, so an old one need not."""
_BURST = 64
_SECONDS_PER_QUESTION = 0.5
"""A question takes each side about 20 ms of processor time."""
_NEW_SCALAR_QUESTIONS = 8
"""What a new scalar costs with 1,000 topics. A charge by the true count would reveal it."""
_STEPS_PER_CHECKPOINT = 16

_OPENED_AT = operator.attrgetter("opened_at")


@dataclass(eq=False)
class _Topic:
    gate: Gate
    neighbors: Collection[bytes]
    join: Callable[[Sequence[Peer]], Awaitable[None]]
    opened_at: float
    is_open: bool = True

    @property
    def is_alone(self) -> bool:
        return self.is_open and not self.neighbors


class _Asked(NamedTuple):
    topic: _Topic
    mark: bytes
    scalar: bytes


@dataclass
class _Talk:
    """Our questions on one link. The next one waits for the answer to the last."""

    covered_until: float = -math.inf
    """The topics that were opened by then have had their chance."""
    unasked: list[_Topic] = field(default_factory=list)
    asked: dict[int, _Asked] = field(default_factory=dict)
    """By place in the question."""


class _Budget:
    def __init__(self) -> None:
        self._free_at = -math.inf

    async def spend(self, questions: int) -> None:
        earliest = trio.current_time() - _BURST * _SECONDS_PER_QUESTION
        self._free_at = max(self._free_at, earliest) + questions * _SECONDS_PER_QUESTION
        await trio.sleep_until(self._free_at)


class Matchmaker:
    def __init__(self, own_id: bytes, wall_clock: WallClock, random: Random) -> None:
        self._own_id = own_id
        self._wall_clock = wall_clock
        self._random = random
        self._topics: dict[_Topic, None] = {}
        self._talks: dict[Link, _Talk] = {}
        """One for each link whose peer is admitted to some topic."""
        self._alarm = Alarm()
        self._questions: dict[Link, Question] = {}
        self._answers: dict[Link, Answer] = {}
        self._questioned = Bell()
        self._asking, self._answering = _Budget(), _Budget()
        self._minute = -1
        self._scalar = b""
        self._products: dict[bytes, bytes] = {}
        """Each of our marks of that minute, times the scalar with which we answer."""

    @contextmanager
    def attach(
        self,
        gate: Gate,
        neighbors: Collection[bytes],
        join: Callable[[Sequence[Peer]], Awaitable[None]],
    ) -> Iterator[None]:
        """Include a topic for as long as the block lasts. `neighbors` is a live view."""
        topic = _Topic(gate, neighbors, join, trio.current_time())
        self._topics[topic] = None
        self._look_in(_HEAD_START_SECONDS)
        try:
            yield
        finally:
            topic.is_open = False
            del self._topics[topic]

    def admitted(self, link: Link) -> None:
        if link not in self._talks and link.session.version > 1:
            self._talks[link] = _Talk()
            self._look_in(0)

    def forget(self, link: Link) -> None:
        """The peer is in none of our topics any more."""
        for table in (self._talks, self._questions, self._answers):
            table.pop(link, None)

    def on_question(self, link: Link, frame: bytes) -> None:
        if link in self._talks:
            self._questions[link] = Question.decode(frame[1:])
            self._questioned.ring()

    def on_answer(self, link: Link, frame: bytes) -> None:
        if (talk := self._talks.get(link)) is not None and talk.asked:
            self._answers[link] = Answer.decode(frame[1:])
            self._alarm.advance_to(trio.current_time())

    async def ask_forever(self) -> NoReturn:
        while True:
            await self._alarm.wait()
            until = trio.current_time() - _HEAD_START_SECONDS
            due = [t for t in self._topics if t.is_alone and t.opened_at > until - _NEW_SECONDS]
            if due and due[-1].opened_at > until:
                self._look_in(_HEAD_START_SECONDS / 4)
            del due[bisect.bisect(due, until, key=_OPENED_AT) :]
            for link, talk in list(self._talks.items()):
                await self._read_answers()  # They must not wait for the budget of questions.
                if not talk.asked and link in self._talks and len(self._topics) > _FEW_TOPICS:
                    talk.unasked += due[bisect.bisect(due, talk.covered_until, key=_OPENED_AT) :]
                    talk.covered_until = until
                    await self._ask(link, talk)

    async def answer_forever(self) -> NoReturn:
        while True:
            while not self._questions:
                await self._questioned.wait()
            question = self._questions.pop(link := next(iter(self._questions)))
            with _closing_at_fault(link):
                await self._answer(link, question)

    def _look_in(self, seconds: float) -> None:
        if len(self._topics) > _FEW_TOPICS:
            self._alarm.advance_to(trio.current_time() + seconds)

    async def _ask(self, link: Link, talk: _Talk) -> None:
        minute, random = unix_minute(self._wall_clock()), self._random
        random.shuffle(talk.unasked)
        asked: list[_Asked] = []
        while talk.unasked:
            topic = talk.unasked[-1]
            marks = topic.gate.marks(minute) if topic.is_alone else ()
            if len(asked) + len(marks) > POINTS:
                break
            asked += (_Asked(topic, mark, matching.new_scalar(random)) for mark in marks)
            talk.unasked.pop()
        if not asked:
            return
        # The places are random, or a peer could spoil some and see how many are in use.
        places = dict(zip(random.sample(range(POINTS), len(asked)), asked, strict=True))

        def point_at(index: int) -> bytes:
            if (each := places.get(index)) is None:
                return matching.random_point(random)
            return matching.blind(each.scalar, each.mark)

        await self._asking.spend(1)
        question = Question(minute, await _map_in_steps(point_at, range(POINTS)))
        if self._talks.get(link) is talk:
            talk.asked = places
            link.send(bytes([Frame.QUESTION]) + question.encode())

    async def _read_answers(self) -> None:
        for link in list(self._answers):
            if (answer := self._answers.pop(link, None)) is not None:
                with _closing_at_fault(link):
                    await self._read_answer(link, self._talks[link], answer)

    async def _read_answer(self, link: Link, talk: _Talk, answer: Answer) -> None:
        asked, talk.asked = talk.asked, {}

        def topic_at(index: int) -> _Topic | None:
            topic, mark, scalar = asked[index]
            is_held = matching.has_mark(answer, link.session.id + link.peer, index, mark, scalar)
            return topic if is_held else None

        shared = dict.fromkeys(filter(None, await _map_in_steps(topic_at, asked)))
        if not shared:  # A peer that shares nothing more does not learn how many we have left.
            talk.unasked = []
        for topic in shared:
            if topic.is_alone and link in self._talks:
                await topic.join([Peer(Id(link.peer))])

    async def _answer(self, link: Link, question: Question) -> None:
        if question.minute != self._minute:
            await self._answering.spend(_NEW_SCALAR_QUESTIONS)
            self._minute, self._products = question.minute, {}
            self._scalar = matching.new_scalar(self._random)
        await self._answering.spend(1)
        scalar, known = self._scalar, self._products
        points = await _map_in_steps(functools.partial(matching.multiply, scalar), question.points)
        marks = [mark for topic in self._topics for mark in topic.gate.marks(question.minute)]
        lacking = [mark for mark in marks[-TAGS:] if mark not in known]
        products = await _map_in_steps(functools.partial(matching.blind, scalar), lacking)
        known.update(zip(lacking, products, strict=True))
        self._products = {mark: known[mark] for mark in marks[-TAGS:]}
        # Without the session, a peer could pass on another's answer as its own, and without our
        # key it could hand ours back. Either would bring it tickets for topics that it lacks.
        binding = link.session.id + self._own_id
        answer = matching.make_answer(binding, points, self._products, self._random)
        if link in self._talks:
            link.send_bulk(bytes([Frame.ANSWER]) + answer.encode())


@contextmanager
def _closing_at_fault(link: Link) -> Iterator[None]:
    try:
        yield
    except ProtocolError as error:
        link.close(f"it broke the protocol: {error}")


async def _map_in_steps(step: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """Each step takes about 0.1 ms, so other tasks get to run between them."""
    results = []
    for item in items:
        results.append(step(item))
        if not len(results) % _STEPS_PER_CHECKPOINT:
            await trio.lowlevel.checkpoint()
    return results
