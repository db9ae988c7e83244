"""A chat: each line that you type goes to everyone else in the room.

    export RENDEZVOUS_SECRET=$(rendezvous secret)
    python chat.py ROOM NICKNAME [ROUTER]

With a ROUTER (HOST:PORT, as `rendezvous dht` prints it) the chat stays on that private DHT.
"""

import json
import os
import sys

import trio

import rendezvous


async def show(topic):
    async for event in topic.events():
        match event:
            case rendezvous.Message(payload):
                try:
                    nickname, text = json.loads(payload)
                except (ValueError, TypeError):
                    continue  # Another program shares the room.
                # !r keeps a stranger's control characters away from the terminal.
                print(f"{nickname!r}: {text!r}", flush=True)
            case rendezvous.Status(_, detail):
                print(f"* {detail}", flush=True)
            case rendezvous.Lagged(count) | rendezvous.Missed(_, count):
                print(f"* missed {count} events", flush=True)


async def main(room, nickname, *routers):
    config = rendezvous.Config(dht_routers=routers or None)
    secret = os.environ["RENDEZVOUS_SECRET"]
    async with rendezvous.open_topic(room, secret=secret, config=config) as topic:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(show, topic)
            while line := await trio.to_thread.run_sync(sys.stdin.readline, abandon_on_cancel=True):
                await topic.broadcast(json.dumps([nickname, line.rstrip("\n")]).encode())
            await topic.flush()
            nursery.cancel_scope.cancel()


if __name__ == "__main__":
    trio.run(main, *sys.argv[1:])
