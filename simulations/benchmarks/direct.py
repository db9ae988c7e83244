"""Requests and streams beside bare trio TLS, between two processes on loopback.

python -m simulations.benchmarks.direct
"""

import dataclasses
import functools
import multiprocessing
import ssl
import statistics
import tempfile
import time
from pathlib import Path

import trio

import rendezvous
from tests.support.lab import LOOPBACK, SECRET

SAMPLES = 5
REQUESTS, REQUEST = 2000, bytes(256)
CHUNKS, CHUNK = 3000, bytes(1 << 16)


async def read_exactly(stream, size):
    while size:
        size -= len(await stream.receive_some(min(size, 1 << 18)))


async def take_chunks(stream):
    await read_exactly(stream, CHUNKS * len(CHUNK))
    await stream.send_all(b".")


async def time_both(ask, stream):
    """The median round trip in µs, and MB a second."""
    times = []
    for _ in range(REQUESTS):
        started_at = time.perf_counter()
        await ask()
        times.append(time.perf_counter() - started_at)
    started_at = time.perf_counter()
    for _ in range(CHUNKS):
        await stream.send_all(CHUNK)
    await read_exactly(stream, 1)
    seconds = time.perf_counter() - started_at
    return statistics.median(times) * 1e6, CHUNKS * len(CHUNK) / seconds / 1e6


async def serve_ours(keys, pipe):
    async with rendezvous.open_topic("direct", secret=SECRET, config=LOOPBACK) as topic:
        pipe.send(f"{topic.id}@{topic.addrs[0]}")
        stream, requests = await anext(topic.streams()), topic.requests()
        for _ in range(REQUESTS):
            request = await anext(requests)
            await request.reply(request.payload)
        async with stream:
            await take_chunks(stream)


async def call_ours(contact):
    config, id = dataclasses.replace(LOOPBACK, peers=[contact]), rendezvous.Peer.parse(contact).id
    async with rendezvous.open_topic("direct", secret=SECRET, config=config) as topic:
        await topic.wait_joined()
        stream = await topic.open_stream(id)
        return await time_both(functools.partial(topic.request, id, REQUEST), stream)


async def serve_bare(keys, pipe):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(keys / "tls.crt", keys / "tls.key")
    (listener,) = await trio.open_ssl_over_tcp_listeners(0, context, host="127.0.0.1")
    pipe.send(listener.transport_listener.socket.getsockname()[1])
    stream = await listener.accept()
    for _ in range(REQUESTS):
        await read_exactly(stream, len(REQUEST))
        await stream.send_all(REQUEST)
    await take_chunks(stream)


async def call_bare(port):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    stream = await trio.open_ssl_over_tcp_stream("127.0.0.1", port, ssl_context=context)

    async def ask():
        await stream.send_all(REQUEST)
        await read_exactly(stream, len(REQUEST))

    return await time_both(ask, stream)


def sample(serve, call, keys):
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    (server := context.Process(target=trio.run, args=(serve, keys, theirs), daemon=True)).start()
    try:
        return trio.run(call, ours.recv())
    finally:
        server.kill()
        server.join()


async def make_keys(folder):
    async with rendezvous.open_node(dataclasses.replace(LOOPBACK, data_dir=folder)):
        return Path(folder, "keys")


def cell(values):
    return f"{statistics.median(values):,.0f} ({min(values):,.0f} to {max(values):,.0f})"


def main():
    with tempfile.TemporaryDirectory() as folder:
        keys = trio.run(make_keys, folder)
        runs = [
            (*sample(serve_ours, call_ours, keys), *sample(serve_bare, call_bare, keys))
            for _ in range(SAMPLES)
        ]
    our_us, our_rate, bare_us, bare_rate = zip(*runs, strict=True)
    print("| Measure | Ours | Bare trio TLS | Ours / bare |\n|---|---|---|---|")
    for label, ours, bare in (
        ("Round trip of 256 bytes, µs", our_us, bare_us),
        ("A stream in writes of 64 KiB, MB a second", our_rate, bare_rate),
    ):
        ratio = statistics.median(ours) / statistics.median(bare)
        print(f"| {label} | {cell(ours)} | {cell(bare)} | {ratio:.2f} |")


if __name__ == "__main__":
    main()
