"""A member that keeps talking for five minutes, and reports the path to its neighbours."""

import json
import os
import sys

import trio

import rendezvous


def report(event, **fields):
    print(json.dumps({"event": event, **fields}), flush=True)


async def main(router, relay):
    config = rendezvous.Config(dht_routers=[router], relay=relay)
    secret = os.environ["RENDEZVOUS_SECRET"]
    async with (
        rendezvous.open_topic("room", secret=secret, config=config) as topic,
        trio.open_nursery() as nursery,
    ):

        async def print_messages():
            async for message in topic.messages():
                report("message", text=message.payload.decode(), author=str(message.author))

        nursery.start_soon(print_messages)
        report("listening", id=str(topic.id))
        for number in range(1200):
            for neighbor in topic.statistics().neighbors:
                report("path", transport=neighbor.transport, path=neighbor.path)
                await topic.broadcast(b"%d" % number)
            await trio.sleep(0.25)
        nursery.cancel_scope.cancel()


trio.run(main, *sys.argv[1:])
