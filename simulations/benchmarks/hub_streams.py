"""500 event streams on one `rendezvous serve`, at 10 messages a second, on loopback.

    python -m simulations.benchmarks.hub_streams

One more client stops reading, behind a window of a few kilobytes, in the second half. The hub is a
process of its own, and every client is in this one, so the delays include our time to read.
"""

import re
import socket
import statistics
import tempfile
import time
from operator import truediv
from urllib.parse import urlsplit

import psutil
import trio

from rendezvous.hub import open_hub_client
from tests.support.commands import Process, private, run

STREAMS, PER_SECOND, COUNT, PAYLOAD_BYTES = 500, 10, 150, 256
FILLER_BYTES, FILLERS = 1 << 20, 12
"""More than the kernel will buffer for one socket, so that the hub's own write has to wait."""


async def subscribe(url, token, topic, window=None):
    sock = trio.socket.socket()
    if window:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, window)
    await sock.connect(("127.0.0.1", urlsplit(url).port))
    stream = trio.SocketStream(sock)
    head = f"GET /topics/{topic}/events HTTP/1.0\r\nHost: hub\r\nAuthorization: Bearer {token}"
    await stream.send_all(f"{head}\r\n\r\n".encode())
    answer = await stream.receive_some()
    assert b" 200 " in answer[:16], answer
    return stream


async def phase(url, token, hub, *, with_stalled):
    sent_at, delays = {}, []

    async def read(stream):
        expected, rest = 0, b""
        async with stream:
            while expected < COUNT:
                data = await stream.receive_some()
                assert data, "a stream was cut"
                whole, _, rest = (rest + data).rpartition(b"\n\n")
                for number in re.findall(rb'"text": "(\d+)', whole):
                    assert int(number) == expected, "a message was lost"
                    delays.append(time.perf_counter() - sent_at[expected])
                    expected += 1

    async with open_hub_client(url, token=token) as client, trio.open_nursery() as nursery:
        if with_stalled:
            stalled = await subscribe(url, token, "room", window=4096)
            for _ in range(FILLERS):
                await client.send("room", b"x" * FILLER_BYTES)
        for _ in range(STREAMS):
            nursery.start_soon(read, await subscribe(url, token, "room"))
        started_at, used = trio.current_time(), sum(hub.cpu_times()[:2])
        for number in range(COUNT):
            await trio.sleep_until(started_at + number / PER_SECOND)
            sent_at[number] = time.perf_counter()
            await client.send("room", (b"%d" % number).ljust(PAYLOAD_BYTES, b"."))
    elapsed = trio.current_time() - started_at
    share = (sum(hub.cpu_times()[:2]) - used) / elapsed
    if with_stalled:
        await stalled.aclose()
    p50, p99 = (1000 * statistics.quantiles(delays, n=100)[at] for at in (49, 98))
    print(
        f"{'one stalled' if with_stalled else 'all reading':12}: {len(delays):,} of "
        f"{STREAMS * COUNT:,} delivered in {elapsed:.1f} s; p50 {p50:.0f} ms, p99 {p99:.0f} ms; "
        f"the hub used {share:.0%} of a core and {hub.memory_info().rss >> 20} MiB"
    )
    return p50, p99


async def measure(url, token, hub):
    with trio.fail_after(300):
        plain = await phase(url, token, hub, with_stalled=False)
        stalled = await phase(url, token, hub, with_stalled=True)
    print("with one stalled: p50 {:.2f} and p99 {:.2f} times".format(*map(truediv, stalled, plain)))


def main():
    offline = private("127.0.0.1:9")
    with tempfile.TemporaryDirectory() as folder:
        scopes = ("--scope", "read", "--scope", "write")
        token = run("token", "create", "me", *scopes, "--data-dir", folder).stdout.decode().strip()
        with Process(
            "serve", "room", *offline, "--data-dir", folder, "--hub", "127.0.0.1:0"
        ) as hub:
            with Process("join", "room", *offline, "--peer", hub.contact):
                hub.expect("neighbor_up")
                url = hub.expect("listening")["hub"]
                trio.run(measure, url, token, psutil.Process(hub.popen.pid))


if __name__ == "__main__":
    main()
