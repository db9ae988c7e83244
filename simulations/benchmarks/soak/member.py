"""The soak's processes. Each takes lines of words as commands, and answers with lines of JSON.

    dht HOST                       the private DHT
    resident HOST ROUTER NAME      stays for the whole run, and obeys `start`, `stop` and the like
    visitors HOST ROUTER           opens a new node at each `visit NAME SECONDS [CONTACT]`

A member checks what it receives as it goes, and reports each thing that is wrong as a `fault`.
"""

import hashlib
import json
import os
import struct
import sys
import time
from collections import Counter
from contextlib import contextmanager, suppress
from random import Random

import trio

import rendezvous
from rendezvous.testing import open_local_dht

from .holdings import holdings

SLOW = "slow"
"""The name of the resident on the slow link."""
AUTHOR_RETENTION_SECONDS = 300
"""A member that is cut off for longer than this no longer counts what it misses."""
_SETTINGS = {
    "gossip": rendezvous.GossipConfig(
        cache_retention=30, author_retention=AUTHOR_RETENTION_SECONDS
    ),
    "links": rendezvous.LinkConfig(redial_for=120),
    "queues": rendezvous.QueueConfig(inbox_bytes=4 << 20),
    "dht": rendezvous.DhtConfig(serve=False),
}
"""Retentions are short, so that a long pause outlasts the buffer and the run outlasts them all."""
_HEAD = struct.Struct(">Qd")
"""A broadcast's number, and the time at which its author sent the one before."""
_HUNG_SECONDS = 180
_LARGE_STREAM_BYTES = 3 << 20
"""More than a stream's window."""


def say(event, **fields):
    print(json.dumps({"event": event, **fields}), flush=True)


async def commands():
    unread = b""
    async for data in trio.lowlevel.FdStream(os.dup(0)):
        *lines, unread = (unread + data).split(b"\n")
        for line in lines:
            yield line.decode().split()


def filled(seed, size):
    """Bytes that the other side can make too, to compare."""
    return hashlib.shake_128(seed).digest(size)


class BrokenOff(Exception):
    pass


class Member:
    def __init__(self, topic, name, opened_at=None):
        """Without `opened_at` it was there before any traffic, and is owed every message."""
        self.topic, self.name, self.opened_at = topic, name, opened_at
        self.random = Random(name)
        self.counts = Counter()
        self.accounted = {}
        """For each author, the number that must come next."""
        self.sent, self.sent_at = 0, 0.0
        self.metadata = {}
        self.stopped = trio.Event()
        self._unplaced = set()
        """The authors of whom a visitor has missed messages before it got any."""

    def fault(self, text):
        say("fault", text=f"{self.name}: {text}")

    def serve(self, nursery):
        nursery.start_soon(self._read)
        nursery.start_soon(self._answer_each, self.topic.requests(), self._reply, nursery)
        nursery.start_soon(self._answer_each, self.topic.streams(), self._echo, nursery)

    async def _read(self):
        async for event in self.topic.events():
            self.counts[type(event).__name__] += getattr(event, "count", 1)
            match event:
                case rendezvous.Message():
                    self._check_message(event.author.hex(), event.payload)
                case rendezvous.Missed():
                    author = event.author.hex()
                    if self.opened_at is None or author in self.accounted:
                        self.accounted[author] = self.accounted.get(author, 0) + event.count
                    else:
                        self._unplaced.add(author)
                case rendezvous.Lagged():
                    self.fault(f"its reader lost {event.count} events")

    def _check_message(self, author, payload):
        head, rest = payload[: _HEAD.size], payload[_HEAD.size :]
        number, previous_at = _HEAD.unpack(head)
        if rest != filled(b"%s %s %d" % (author.encode(), head, len(rest)), len(rest)):
            self.fault(f"message {number} of {author[:8]} is damaged")
        if self.opened_at is None or author in self.accounted:
            if number != (due := self.accounted.get(author, 0)):
                self.fault(f"message {number} of {author[:8]} came when {due} was due")
        elif previous_at > self.opened_at and author not in self._unplaced:
            self.fault(f"{author[:8]} begins at {number}, but the one before was owed too")
        self.accounted[author] = number + 1

    async def talk(self):
        """Until `stopped` is set, and all that it has begun has ended."""
        async with trio.open_nursery() as nursery:
            for act, mean_seconds in (
                (self._broadcast, 0.5),
                (self.ask, 1),
                (self.stream, 6),
                (self._change_metadata, 20),
            ):
                nursery.start_soon(self._repeat, act, mean_seconds)
            nursery.start_soon(self._repeat, self.confirm, 2)
        await self.confirm()

    async def _repeat(self, act, mean_seconds):
        while True:
            with trio.move_on_after(self.random.expovariate(1 / mean_seconds)):
                await self.stopped.wait()
                return
            await act()

    @contextmanager
    def _unless_hung(self, what):
        with trio.move_on_after(_HUNG_SECONDS) as wait:
            yield
        if wait.cancelled_caught:
            self.fault(f"{what} neither returned nor raised in {_HUNG_SECONDS} s")

    async def _broadcast(self):
        author, chance = self.topic.id.hex(), self.random.random()
        count = 100 if chance < 0.01 else 1
        size = 50_000 if chance > 0.99 else self.random.randrange(400)
        # It is said first, so that the total of a member that is killed is never too low.
        say("sent", author=author, count=self.sent + count)
        for _ in range(count):
            head, self.sent_at = _HEAD.pack(self.sent, self.sent_at), time.time()
            await self.topic.broadcast(
                head + filled(b"%s %s %d" % (author.encode(), head, size), size)
            )
            self.sent += 1

    async def confirm(self):
        count = self.sent
        with self._unless_hung("flush"):
            if await self.topic.flush():
                say("confirmed", author=self.topic.id.hex(), count=count)

    async def _change_metadata(self):
        self.metadata = {"mood": self.random.randbytes(8).hex()}
        await self.topic.set_metadata(self.metadata)

    def _anyone(self):
        return self.random.choice([*self.topic.members.values()] or [None])

    async def ask(self, member=None):
        """Whether a whole reply came. One in ten of the random requests is given up at once."""
        patience = 0.01 if member is None and self.random.random() < 0.1 else float("inf")
        if (member := member or self._anyone()) is None:
            return False
        sizes = [self.random.choice([0, 100, 100, 1000, 20_000]) for _ in range(2)]
        question, outcome = sizes[0].to_bytes(4) + self.random.randbytes(sizes[1]), "given up"
        with self._unless_hung(f"a request to {member.name}"), trio.move_on_after(patience):
            try:
                reply = await self.topic.request(member.id, question)
            except rendezvous.UnreachableError:
                outcome = "raised"
            else:
                outcome = self._compare("a reply", reply, filled(question, sizes[0]))
        self.counts[f"requests {outcome}"] += 1
        return outcome == "whole"

    async def stream(self, member=None):
        """Whether all came back. One in ten of the random streams is broken off half way."""
        breaks_off = member is None and self.random.random() < 0.1
        if (member := member or self._anyone()) is None:
            return False
        is_large = SLOW not in (self.name, member.name) and self.random.random() < 0.05
        size = _LARGE_STREAM_BYTES if is_large else self.random.randrange(100_000)
        head = size.to_bytes(4) + self.random.randbytes(8)
        data = head + filled(head, size)
        outcome = "given up"
        try:
            with (
                self._unless_hung(f"a stream of {size} bytes to {member.name}"),
                suppress(BrokenOff),
            ):
                async with await self.topic.open_stream(member.id) as stream:
                    await stream.send_all(data[: len(data) // 2])
                    if breaks_off:
                        raise BrokenOff
                    await stream.send_all(data[len(data) // 2 :])
                    await stream.send_eof()
                    echo = b"".join([chunk async for chunk in stream])
                outcome = self._compare("the echo of a stream", echo, data)
        except (rendezvous.UnreachableError, trio.BrokenResourceError):
            outcome = "raised"
        self.counts[f"streams {outcome}"] += 1
        return outcome == "whole"

    def _compare(self, what, got, wanted):
        if got == wanted:
            return "whole"
        self.fault(
            f"{what} ended cleanly with {len(got)} bytes that are not the {len(wanted)} sent"
        )
        return "damaged"

    async def _answer_each(self, source, answer, nursery):
        async for each in source:
            nursery.start_soon(answer, each)

    async def _reply(self, request):
        await request.reply(filled(request.payload, int.from_bytes(request.payload[:4])))

    async def _echo(self, stream):
        with suppress(trio.BrokenResourceError):
            async with stream:
                data = b"".join([chunk async for chunk in stream])
                self._compare(
                    "a stream", data, data[:12] + filled(data[:12], int.from_bytes(data[:4]))
                )
                await stream.send_all(data)

    async def reach_everyone(self):
        for member in self.topic.members.values():
            if not (await self.ask(member) and await self.stream(member)):
                self.fault(f"it cannot reach {member.name}, though nothing is in the way")

    def state(self):
        members = {each.name: dict(each.metadata) for each in self.topic.members.values()}
        return {
            "id": self.topic.id.hex(),
            "accounted": self.accounted,
            "counts": self.counts,
            "members": members,
            "metadata": self.metadata,
            "neighbors": len(self.topic.neighbors),
        }


def open_topic(host, name, **settings):
    config = rendezvous.Config(listen=f"{host}:0", name=name, **_SETTINGS, **settings)
    return rendezvous.open_topic("soak", secret=os.environ["RENDEZVOUS_SECRET"], config=config)


async def dht(host):
    async with open_local_dht(host=host) as local:
        say("listening", router=local.routers[0])
        async for _ in commands():
            pass


async def resident(host, router, name):
    async def talk():
        await member.talk()
        say("stopped")

    async with (
        open_topic(host, name, dht_routers=[router]) as topic,
        trio.open_nursery() as nursery,
    ):
        (member := Member(topic, name)).serve(nursery)
        say("listening", id=topic.id.hex(), addrs=list(map(str, topic.addrs)))
        async for command, *words in commands():
            match command:
                case "join":
                    await topic.join_peers(words)
                case "start":
                    nursery.start_soon(talk)
                case "stop":
                    member.stopped.set()
                case "reach":
                    await member.confirm()
                    await member.reach_everyone()
                    say("reach")
                case "state":
                    say("state", **member.state())
                case "holdings":
                    say("holdings", **holdings())
        nursery.cancel_scope.cancel()


async def visitors(host, router):
    async def visit(name, seconds, *contacts):
        """With no contact, it finds the swarm on the DHT."""
        opening = open_topic(host, name, peers=contacts, dht_routers=[] if contacts else [router])
        async with opening as topic, trio.open_nursery() as own:
            (member := Member(topic, name, time.time())).serve(own)
            with trio.move_on_after(_HUNG_SECONDS) as wait:
                await topic.wait_joined()
            if wait.cancelled_caught:
                member.fault(f"it could not join in {_HUNG_SECONDS} s: {topic.status.detail}")
            else:
                async with trio.open_nursery() as talking:
                    talking.start_soon(member.talk)
                    await trio.sleep(float(seconds))
                    member.stopped.set()
            own.cancel_scope.cancel()
        say("left", counts=member.counts)

    async with trio.open_nursery() as nursery:
        async for _, *words in commands():
            nursery.start_soon(visit, *words)


if __name__ == "__main__":
    trio.run({"dht": dht, "resident": resident, "visitors": visitors}[sys.argv[1]], *sys.argv[2:])
