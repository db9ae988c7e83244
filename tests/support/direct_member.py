"""A member that answers requests and reads streams, and makes its own when its input says so.

    python direct_member.py CONFIG_AS_JSON [PEER]

It takes no neighbour but PEER. Each line of input is `ask ID`, `stream ID BYTES` or `measure`.
"""

import hashlib
import json
import os
import re
import sys
from pathlib import Path

import trio

import rendezvous
from rendezvous.topic import topic_parts

_CHUNK_BYTES = 100_000
_STALL_SECONDS = 2
"""The reader starts late, so that a sender without flow control would pile the stream up."""


def report(event, **fields):
    print(json.dumps({"event": event, **fields}), flush=True)


def measure():
    peak_kib = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    received = re.search(r"eth0:\s*(\d+)", Path("/proc/net/dev").read_text())[1]
    report("measured", peak_bytes=int(peak_kib) * 1024, received_bytes=int(received))


async def report_members(topic):
    async for event in topic.events():
        if isinstance(event, rendezvous.MemberUp):
            report("member_up", peer=event.member.id.hex())
        elif isinstance(event, rendezvous.NeighborUp):
            report("neighbor_up", peer=event.peer.hex())


async def answer(topic):
    async for request in topic.requests():
        await request.reply(request.payload.upper())


async def read_streams(topic):
    async for stream in topic.streams():
        await trio.sleep(_STALL_SECONDS)
        digest, size = hashlib.sha256(), 0
        async with stream:
            async for chunk in stream:
                digest.update(chunk)
                size += len(chunk)
        report("read", size=size, digest=digest.hexdigest())


async def write_stream(topic, id, size):
    digest = hashlib.sha256()
    async with await topic.open_stream(id) as stream:
        for _ in range(size // _CHUNK_BYTES):
            digest.update(chunk := os.urandom(_CHUNK_BYTES))
            await stream.send_all(chunk)
    report("written", digest=digest.hexdigest())


async def ask(topic, id):
    try:
        reply = await topic.request(id, b"job")
    except rendezvous.UnreachableError as error:
        report("asked", reason=error.reason, detail=str(error))
    else:
        transport, *_ = topic_parts(topic).swarm.links.carrier.link_to(id).path()
        report("asked", reply=reply.decode(), transport=transport)


async def main(settings, *peers):
    config = rendezvous.Config(dht_routers=[], **json.loads(settings))
    secret = os.environ["RENDEZVOUS_SECRET"]
    async with (
        rendezvous.open_topic("room", secret=secret, config=config) as topic,
        trio.open_nursery() as nursery,
    ):
        if peers:  # In a swarm this small, everyone would otherwise be everyone's neighbour.
            views = topic_parts(topic).swarm.links.views
            views.invite = views._add_passive = lambda *_: None
            await topic.join_peers(peers)
        for task in (report_members, answer, read_streams):
            nursery.start_soon(task, topic)
        report("listening", id=topic.id.hex(), addrs=list(map(str, topic.addrs)))
        while line := await trio.to_thread.run_sync(sys.stdin.readline, abandon_on_cancel=True):
            match line.split():
                case ["ask", id]:
                    await ask(topic, bytes.fromhex(id))
                case ["stream", id, size]:
                    await write_stream(topic, bytes.fromhex(id), int(size))
                case ["measure"]:
                    measure()
        nursery.cancel_scope.cancel()


if __name__ == "__main__":
    trio.run(main, *sys.argv[1:])
