"""The asyncio and the plain API beside trio's, between two processes on loopback.

    python -m simulations.benchmarks.bridges

Both ends use the same API, so each message crosses the bridge twice.
"""

import asyncio
import dataclasses
import multiprocessing
import statistics
import struct
import time

import trio

import rendezvous
from rendezvous import aio, sync
from tests.support.lab import LOOPBACK, SECRET

from .direct import cell

SAMPLES = 5
BURST, PACED, GAP_SECONDS = 100_000, 200, 0.02
_TIME = struct.Struct("!d248x")


def payload():
    return _TIME.pack(time.monotonic())


def delay_of(message):
    return time.monotonic() - _TIME.unpack(message.payload)[0]


def arguments(*peers):
    return {"secret": SECRET, "config": dataclasses.replace(LOOPBACK, peers=peers)}


async def send(api, sleep, contact):
    async with api.open_topic("bridges", **arguments(contact)) as topic:
        await topic.wait_joined()
        for _ in range(PACED):
            await sleep(GAP_SECONDS)
            await topic.broadcast(payload())
        await sleep(GAP_SECONDS)
        for _ in range(BURST):
            await topic.broadcast(payload())
        await topic.flush()


async def receive(api, pipe):
    async with api.open_topic("bridges", **arguments()) as topic:
        pipe.send(f"{topic.id}@{topic.addrs[0]}")
        messages = topic.messages()
        delays = [delay_of(await anext(messages)) for _ in range(PACED)]
        first = await anext(messages)
        for _ in range(BURST - 1):
            await anext(messages)
        pipe.send((BURST / delay_of(first), statistics.median(delays) * 1e6))


def send_plainly(contact):
    with sync.open_topic("bridges", **arguments(contact)) as topic:
        topic.wait_joined()
        for _ in range(PACED):
            time.sleep(GAP_SECONDS)
            topic.broadcast(payload())
        time.sleep(GAP_SECONDS)
        for _ in range(BURST):
            topic.broadcast(payload())
        topic.flush()


def receive_plainly(pipe):
    with sync.open_topic("bridges", **arguments()) as topic:
        pipe.send(f"{topic.id}@{topic.addrs[0]}")
        messages = topic.messages()
        delays = [delay_of(next(messages)) for _ in range(PACED)]
        first = next(messages)
        for _ in range(BURST - 1):
            next(messages)
        pipe.send((BURST / delay_of(first), statistics.median(delays) * 1e6))


def run_receiver(name, pipe):
    match name:
        case "trio":
            trio.run(receive, rendezvous, pipe)
        case "asyncio":
            asyncio.run(receive(aio, pipe))
        case _:
            receive_plainly(pipe)


def run_sender(name, contact):
    match name:
        case "trio":
            trio.run(send, rendezvous, trio.sleep, contact)
        case "asyncio":
            asyncio.run(send(aio, asyncio.sleep, contact))
        case _:
            send_plainly(contact)


def sample(name):
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    (receiver := context.Process(target=run_receiver, args=(name, theirs), daemon=True)).start()
    theirs.close()
    (sender := context.Process(target=run_sender, args=(name, ours.recv()), daemon=True)).start()
    try:
        return ours.recv()
    finally:
        for process in (sender, receiver):
            process.kill()
            process.join()


def main():
    runs = {name: [] for name in ("trio", "asyncio", "sync")}
    for _ in range(SAMPLES):
        for name, samples in runs.items():
            samples.append(sample(name))
    base_rate, base_delay = map(statistics.median, zip(*runs["trio"], strict=True))
    print("| API | Messages a second | Of trio's | One-way µs, p50 | Above trio's |")
    print("|---" * 5 + "|")
    for name, samples in runs.items():
        rates, delays = zip(*samples, strict=True)
        ratio, extra = statistics.median(rates) / base_rate, statistics.median(delays) - base_delay
        print(f"| {name} | {cell(rates)} | {ratio:.2f} | {cell(delays)} | {extra:.0f} |")


if __name__ == "__main__":
    main()
