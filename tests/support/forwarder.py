"""A shaped link between two tun devices, for kernels that have no netem. `shaped.py` runs it.

Each direction has a drop-tail queue, sends from it at a fixed rate, and then delays each packet by
half the round trip. It may also lose a share of the packets at random. The program ends when its
input does, and the devices go with it.
"""

import fcntl
import os
import random
import select
import struct
import sys
import time
from collections import deque
from contextlib import suppress

QUEUE_SECONDS = 0.25
# These three are from linux/if_tun.h.
_TUNSETIFF = 0x400454CA
_IFF_TUN = 0x0001
_IFF_NO_PI = 0x1000
_MTU_BYTES = 1500


def open_tun(name):
    device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _IFF_TUN | _IFF_NO_PI))
    return device


class Direction:
    def __init__(self, source, sink, bits_per_second, delay, loss):
        self.source = source
        self.packets = deque()
        """Each with the time at which it is due. The queue and the delay bound how many."""
        self._sink = sink
        self._bytes_per_second = bits_per_second / 8
        self._delay = delay
        self._loss = loss
        self._busy_until = 0.0

    def take_in(self):
        with suppress(BlockingIOError):
            for _ in range(64):  # A flood must not keep the other direction waiting.
                packet, now = os.read(self.source, _MTU_BYTES), time.monotonic()
                start = max(self._busy_until, now)
                if start - now <= QUEUE_SECONDS and random.random() >= self._loss:
                    self._busy_until = start + len(packet) / self._bytes_per_second
                    self.packets.append((self._busy_until + self._delay, packet))

    def hand_on(self):
        while self.packets and self.packets[0][0] <= time.monotonic():
            with suppress(OSError):  # A device that is not up yet refuses packets.
                os.write(self._sink, self.packets.popleft()[1])


def main(host_device, core_device, up, down, round_trip, loss):
    host, core, delay = open_tun(host_device), open_tun(core_device), float(round_trip) / 2
    directions = (
        Direction(host, core, float(up), delay, float(loss)),
        Direction(core, host, float(down), delay, float(loss)),
    )
    print("ready", flush=True)
    while True:
        due = [each.packets[0][0] for each in directions if each.packets]
        timeout = max(min(due) - time.monotonic(), 0) if due else None
        readable, _, _ = select.select([host, core, sys.stdin], [], [], timeout)
        if sys.stdin in readable:
            return
        for direction in directions:
            if direction.source in readable:
                direction.take_in()
            direction.hand_on()


if __name__ == "__main__":
    main(*sys.argv[1:])
