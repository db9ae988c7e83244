"""A member that takes commands on its input and reports what it sees, both as lines of JSON.

    python member.py LISTEN RETENTION [PEER ...]

It uses only the public API, so that it also runs under the release. It leaves when its input ends.
"""

import json
import logging
import os
import struct
import sys
import time

import trio

import rendezvous

# A payload opens with its number and the time at which it was due to be sent. Every network
# namespace of a machine has the same monotonic clock.
_HEADER = struct.Struct("!Id")


def report(event, **fields):
    print(json.dumps({"event": event, "at": time.monotonic(), **fields}), flush=True)


class Warnings(logging.Handler):
    def emit(self, record):
        report("warning", text=record.getMessage())


async def report_events(topic):
    async for event in topic.events():
        # The release has no `Missed`, so events are told apart by name.
        match type(event).__name__:
            case "Message":
                number, due = _HEADER.unpack_from(event.payload)
                author = event.author.hex()
                report("message", author=author, number=number, due=due, catch_up=event.catch_up)
            case "Missed":
                report("missed", author=event.author.hex(), count=event.count)
            case "NeighborUp":
                report("neighbor_up", peer=event.peer.hex())
            case "NeighborDown":
                report("neighbor_down", peer=event.peer.hex(), reason=event.reason)
            case "Lagged":
                report("warning", text=f"the reader lagged by {event.count} events")


async def stream(topic, count, size, gap=0.0):
    """A delay counts from when the message was due, so it includes any wait in `broadcast`."""
    start = time.monotonic()
    for number in range(count):
        due = start + number * gap
        await trio.sleep(max(due - time.monotonic(), 0))
        await topic.broadcast(_HEADER.pack(number, due) + os.urandom(size - _HEADER.size))


async def stream_and_flush(topic, **arguments):
    await stream(topic, **arguments)
    await flush(topic)


async def flush(topic):
    report("flushed", answer=await topic.flush())


async def read_commands():
    pending = b""
    async with trio.lowlevel.FdStream(os.dup(sys.stdin.fileno())) as commands:
        async for chunk in commands:
            *lines, pending = (pending + chunk).split(b"\n")
            for line in lines:
                yield json.loads(line)


async def obey(topic, nursery, command, **arguments):
    match command:
        case "join":
            await topic.join_peers(arguments["peers"])
        case "stream":
            nursery.start_soon(lambda: stream_and_flush(topic, **arguments))
        case "flush":
            nursery.start_soon(flush, topic)
        case "block_and_broadcast":
            time.sleep(arguments["seconds"])  # noqa: ASYNC251
            await stream(topic, 1, arguments["size"])
        case _:
            raise ValueError(f"there is no command {command!r}")


async def main(listen, retention, *peers):
    logging.getLogger("rendezvous").addHandler(Warnings(logging.WARNING))
    history = rendezvous.HistoryConfig(retention=float(retention))
    config = rendezvous.Config(listen=listen, dht_routers=[], peers=peers, history=history)
    secret = os.environ["RENDEZVOUS_SECRET"]
    async with rendezvous.open_topic("links", secret=secret, config=config) as topic:
        report("listening", id=topic.id.hex(), addrs=[str(address) for address in topic.addrs])
        async with trio.open_nursery() as nursery:
            nursery.start_soon(report_events, topic)
            async for command in read_commands():
                await obey(topic, nursery, **command)
            nursery.cancel_scope.cancel()
    report("left")


if __name__ == "__main__":
    trio.run(main, *sys.argv[1:])
