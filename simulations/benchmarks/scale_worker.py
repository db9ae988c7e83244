"""The process that `scale.py` measures. It reports its own memory and processor time as JSON."""

import gc
import json
import os
import sys
import time
from contextlib import AsyncExitStack

import psutil
import trio

import rendezvous
from rendezvous import sim

SECRET = os.environ["RENDEZVOUS_SECRET"]
SETTLE_SECONDS = 20
IDLE_SECONDS = 60
"""A topic's work repeats each minute."""
ARRIVALS_PER_SECOND = 20


def say(event, **fields):
    print(json.dumps({"event": event, **fields}), flush=True)


def mib():
    gc.collect()
    return psutil.Process().memory_info().rss / 2**20


async def idle_percent():
    await trio.sleep(SETTLE_SECONDS)
    before = time.process_time()
    await trio.sleep(IDLE_SECONDS)
    return 100 * (time.process_time() - before) / IDLE_SECONDS


async def topics(count, host, router):
    config, mib_before = rendezvous.Config(listen=f"{host}:0", dht_routers=[router]), mib()
    say("ready")
    await trio.to_thread.run_sync(sys.stdin.readline)
    started_at, cpu_before = time.monotonic(), time.process_time()
    async with rendezvous.open_node(config) as node, AsyncExitStack() as stack:
        openings = (node.open_topic(f"topic {n}", secret=f"{SECRET}{n}") for n in range(count))
        opened = [await stack.enter_async_context(opening) for opening in openings]
        for topic in opened:
            await topic.wait_joined()
        seconds, cpu = time.monotonic() - started_at, time.process_time() - cpu_before
        idle = await idle_percent()
        assert all(topic.neighbors for topic in opened), "a topic has lost its peer"
        grown = mib() - mib_before
        say("result", join_seconds=seconds, join_cpu_seconds=cpu, idle_percent=idle, mib=grown)
        await trio.to_thread.run_sync(sys.stdin.readline)  # The other one is still measuring.


async def members(count, internet):
    opened = []

    async def member():
        async with internet.open_node() as node, node.open_topic("all", secret=SECRET) as topic:
            opened.append(topic)
            await trio.sleep_forever()

    mib_before, cpu_before = mib(), time.process_time()
    async with trio.open_nursery() as nursery:
        for _ in range(count):
            nursery.start_soon(member)
            await trio.sleep(1 / ARRIVALS_PER_SECOND)
        with trio.fail_after(300):
            while any(len(topic.members) < count - 1 for topic in opened):  # noqa: ASYNC110
                await trio.sleep(1)
        cpu = time.process_time() - cpu_before
        idle = await idle_percent()
        say("result", join_cpu_seconds=cpu, idle_percent=idle, mib=mib() - mib_before)
        os._exit(0)  # A thousand goodbyes would only take time.


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["topics", count, host, router]:
            trio.run(topics, int(count), host, router)
        case ["members", count]:
            dht = sim.DhtModel(nodes=200, silent=0)
            sim.simulate(lambda internet: members(int(count), internet), seed=1, dht=dht)
