"""One of our members in `shaped_swarm.py`, with the default settings and no DHT.

    join CONTACT          answers `joined` once it has a neighbour
    send NUMBER SIZE      broadcasts that many bytes, which begin with the number and the time
    report                answers with the number and delay in ns of each message since the last

`tests/interop/peer/src/swarm.rs` does the same with iroh-gossip.
"""

import json
import os
import struct
import sys
import time

import trio

import rendezvous

_HEAD = struct.Struct(">QQ")


def say(event, **fields):
    print(json.dumps({"event": event, **fields}), flush=True)


async def obey(topic, received, line):
    match line.split():
        case ["join", contact]:
            await topic.join_peers([contact])
            await topic.wait_joined()
            say("joined")
        case ["send", number, size]:
            await topic.broadcast(_HEAD.pack(int(number), time.time_ns()).ljust(int(size), b"\0"))
        case ["report"]:
            say("report", received=received, neighbors=len(topic.neighbors))
            received.clear()


async def read(topic, received):
    async for message in topic.messages():
        number, sent_ns = _HEAD.unpack_from(message.payload)
        received.append((number, time.time_ns() - sent_ns))


async def main(host):
    config = rendezvous.Config(listen=f"{host}:0", dht_routers=[])
    secret, received, unread = os.environ["RENDEZVOUS_SECRET"], [], b""
    async with (
        rendezvous.open_topic("swarm", secret=secret, config=config) as topic,
        trio.open_nursery() as nursery,
    ):
        nursery.start_soon(read, topic, received)
        say("listening", contact=f"{topic.id}@{topic.addrs[0]}")
        async for data in trio.lowlevel.FdStream(os.dup(0)):
            *lines, unread = (unread + data).split(b"\n")
            for line in lines:
                await obey(topic, received, line.decode())
        nursery.cancel_scope.cancel()


if __name__ == "__main__":
    trio.run(main, *sys.argv[1:])
