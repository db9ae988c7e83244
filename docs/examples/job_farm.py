"""A job farm: the boss has numbers factored by whichever workers are there.

    export RENDEZVOUS_SECRET=$(rendezvous secret)  # Copy this one value to every terminal.
    python job_farm.py worker|boss [ROUTER]

With a ROUTER (HOST:PORT, as `rendezvous dht` prints it) the farm stays on that private DHT.
"""

import math
import os
import sys

import trio

import rendezvous


async def work(topic):
    async for request in topic.requests():
        number = int(request.payload)
        factor = next((n for n in range(2, math.isqrt(number) + 1) if number % n == 0), number)
        await request.reply(b"%d" % factor)


async def boss(topic):
    numbers, done = range(10**9, 10**9 + 40), set()
    put, jobs = trio.open_memory_channel(len(numbers))
    for number in numbers:
        put.send_nowait(number)

    async def keep_busy(worker):
        while worker in topic.members:
            number = await jobs.receive()
            try:
                factor = int(await topic.request(worker, b"%d" % number))
            except rendezvous.UnreachableError:
                put.send_nowait(number)  # Another worker gets it.
                await trio.sleep(1)
                continue
            print(f"{number} has the factor {factor}, says {worker.hex()[:8]}")
            done.add(number)
            if len(done) == len(numbers):
                nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        async for event in topic.events():
            if isinstance(event, rendezvous.MemberUp) and "worker" in event.member.metadata:
                nursery.start_soon(keep_busy, event.member.id)


async def main(role, *routers):
    config = rendezvous.Config(metadata={role: "yes"}, dht_routers=routers or None)
    secret = os.environ["RENDEZVOUS_SECRET"]
    async with rendezvous.open_topic("farm", secret=secret, config=config) as topic:
        await {"worker": work, "boss": boss}[role](topic)


if __name__ == "__main__":
    trio.run(main, *sys.argv[1:])
