"""The commands that every Python gossip worker obeys. It needs only trio.

A payload is the time of sending, its number, and padding. Receivers write how many they have into
a shared file, which costs a paced sender nothing on the network.
"""

import json
import mmap
import struct
import sys
import time

import trio

_HEAD = struct.Struct(">QQ")


def say(event, **fields):
    print(json.dumps({"event": event, **fields}), flush=True)


async def next_command():
    return (await trio.to_thread.run_sync(sys.stdin.readline, abandon_on_cancel=True)).split()


def _counters(path):
    with open(path, "r+b") as file:
        return memoryview(mmap.mmap(file.fileno(), 0)).cast("Q")


async def _send(send, count, size, per_second, window, path):
    counters, padding = _counters(path), bytes(size - _HEAD.size)
    first_ns, started_at = time.time_ns(), trio.current_time()
    for number in range(count):
        if per_second:
            await trio.sleep_until(started_at + number / per_second)
        while window and number - min(counters) >= window:  # noqa: ASYNC110
            await trio.sleep(0.001)
        await send(_HEAD.pack(time.time_ns(), number) + padding)
    say("sent", first_ns=first_ns)


async def _receive(receive, signatures, count, path, slot, is_timed):
    counters, seen, delays, before = _counters(path), bytearray(count), [], signatures()
    say("armed")
    for have in range(1, count + 1):
        sent_ns, number = _HEAD.unpack_from(await receive())
        if is_timed:
            delays.append(time.time_ns() - sent_ns)
        seen[number], counters[slot] = 1, have
    last_ns = time.time_ns()
    assert all(seen), "a message came twice"
    say("received", last_ns=last_ns, delays_ns=delays, signatures=signatures() - before)


async def obey(contact, connect, send, receive, signatures=int):
    """`signatures` gives how many the receiver has checked so far."""
    say("listening", contact=contact)
    while words := await next_command():
        match words:
            case ["connect", *contacts]:
                await connect(contacts)
                say("connected")
            case ["send", *numbers, path]:
                await _send(send, *map(int, numbers), path)
            case ["receive", count, path, slot, is_timed]:
                await _receive(receive, signatures, int(count), path, int(slot), int(is_timed))
