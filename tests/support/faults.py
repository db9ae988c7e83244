"""Ways to break a real connection, and a count of what a process holds."""

import gc
import socket
import struct
import threading
from contextlib import suppress

import psutil
import trio


def reset_on_close(sock):
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def reset_links(member):
    for link in list(member.parts.links._links.values()):
        with suppress(OSError):
            reset_on_close(link._wire._socket)
        link._wire.close()


class Proxy:
    """Stands before a member. It can reset a connection, or swallow what the member sends."""

    def __init__(self):
        self.target = None
        self.reset_after = float("inf")
        self.is_one_way = False
        self.dialled_at = []

    async def run(self, task_status):
        (listener,) = await trio.open_tcp_listeners(0, host="127.0.0.1")
        self.address = f"127.0.0.1:{listener.socket.getsockname()[1]}"
        task_status.started()
        await trio.serve_listeners(self._serve, [listener])

    async def _serve(self, near):
        self.dialled_at.append(trio.current_time())
        left = self.reset_after

        async def pump(source, sink):
            nonlocal left
            with suppress(trio.BrokenResourceError):
                async for data in source:
                    if not (self.is_one_way and source is far):
                        await sink.send_all(data[: min(left, len(data))])
                    if (left := left - len(data)) <= 0:
                        break
            if not (self.is_one_way and source is far):
                nursery.cancel_scope.cancel()

        async with await trio.open_tcp_stream(*self.target) as far:
            for stream in (near, far):
                reset_on_close(stream.socket)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(pump, near, far)
                nursery.start_soon(pump, far, near)


def count_tasks(task=None):
    task = task or trio.lowlevel.current_root_task()
    return 1 + sum(count_tasks(t) for each in task.child_nurseries for t in each.child_tasks)


def held():
    gc.collect()
    process = psutil.Process()
    descriptors = process.num_handles() if psutil.WINDOWS else process.num_fds()
    # trio keeps idle worker threads for a few seconds.
    threads = [t for t in threading.enumerate() if not t.name.startswith("Trio thread")]
    return {"tasks": count_tasks(), "descriptors": descriptors, "threads": len(threads)}
