"""Trials of bare wires, which run unchanged in the simulator and on real sockets.

`serve` reads frames, and answers each with a small one. A trial dials it, and returns what
it measured. As a program, this takes `serve OWN_IP`, or `TRIAL OWN_IP SERVER_IP SIZE`.
"""

import functools
import json
import os
import signal
import sys
from contextlib import asynccontextmanager, closing, suppress

import trio

from rendezvous._base.tasks import open_background
from rendezvous.errors import LinkError
from rendezvous.identity import Certificate
from rendezvous.peers import Address
from rendezvous.transport import TlsTransport
from rendezvous.transport.wire import MAX_FRAME_BYTES

PORT = 4000
KIB = 1024
_FREEZE = b"freeze"
_LIFETIME_SECONDS = 60


async def _never_wait():
    pass


async def serve(transport, freeze):
    async def answer(wire):
        def on_frame(frame):
            wire.send(b"read")
            if frame == _FREEZE:
                freeze()

        with suppress(LinkError), closing(wire):
            await wire.secure()
            wire.max_frame_bytes = MAX_FRAME_BYTES
            await wire.run(on_frame, _never_wait)

    async with trio.open_nursery() as nursery:
        while True:
            nursery.start_soon(answer, await transport.accept())


class _Caller:
    def __init__(self, wire):
        self.wire = wire
        self.answered, self.answers = trio.open_memory_channel(1000)

    async def time(self, size):
        """The seconds from sending a frame to its answer."""
        start = trio.current_time()
        self.wire.send(bytes(size))
        await self.answers.receive()
        return trio.current_time() - start


@asynccontextmanager
async def _call(transport, address):
    with closing(await transport.connect(address)) as wire:
        await wire.secure()
        caller = _Caller(wire)
        async with open_background() as nursery:
            nursery.start_soon(wire.run, caller.answered.send_nowait, _never_wait)
            await caller.time(1)
            yield caller


async def transfer(call, size):
    async with call() as caller:
        return {"round_trip_s": await caller.time(1), "transfer_s": await caller.time(size)}


async def share(call, size):
    """Two connections each send `size` bytes at once."""
    seconds = []

    async def send(caller):
        seconds.append(await caller.time(size))

    async with call() as one, call() as two, trio.open_nursery() as nursery:
        nursery.start_soon(send, one)
        nursery.start_soon(send, two)
    return {"first_of_two_s": seconds[0], "second_of_two_s": seconds[1]}


async def overtake(call, size):
    """Small frames go on one connection for as long as `size` bytes take on another."""
    async with call() as bulk, call() as small:
        bulk.wire.send(bytes(size))
        seconds = []
        while not bulk.answers.statistics().current_buffer_used:
            seconds.append(await small.time(20))
            await trio.sleep(0.05)
    return {"beside_bulk_s": sorted(seconds)[len(seconds) // 2]}


async def absorb(call, size):
    """The server freezes for good, and is then offered `size` bytes."""
    async with call() as caller:
        caller.wire.send(_FREEZE)
        await trio.sleep(0.5)
        offered = 0
        with trio.move_on_after(4):
            while offered < size:
                caller.wire.send(bytes(4 * KIB))
                offered += 4 * KIB
                while caller.wire.backlog_bytes:
                    await caller.wire.wait_progress(trio.current_time() + 0.1)
        return {"absorbed_bytes": offered - caller.wire.backlog_bytes}


TRIALS = {trial.__name__: trial for trial in (transfer, share, overtake, absorb)}


async def run_trial(transport, name, host, size):
    return await TRIALS[name](functools.partial(_call, transport, Address(host, PORT)), int(size))


async def _main(name, own_host, *arguments):
    transport = TlsTransport(
        Address(own_host, PORT if name == "serve" else 0), Certificate.generate()
    )
    with trio.move_on_after(_LIFETIME_SECONDS), closing(transport):
        if name == "serve":
            print(json.dumps({"event": "listening"}), flush=True)
            await serve(transport, lambda: os.kill(os.getpid(), signal.SIGSTOP))
        else:
            figures = await run_trial(transport, name, *arguments)
            print(json.dumps({"event": "measured", "figures": figures}), flush=True)


if __name__ == "__main__":
    trio.run(_main, *sys.argv[1:])
