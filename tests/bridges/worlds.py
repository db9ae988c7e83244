"""One way to drive each of the three APIs, so that one suite can test them all.

A test is plain code. The trio and asyncio worlds make each call in a thread that runs their loop.
"""

import asyncio
import math
import threading
from contextlib import ExitStack

import trio

import rendezvous
import rendezvous.aio
import rendezvous.sync
from tests.support.lab import LOOPBACK, SECRET

PATIENCE = 20


class World(ExitStack):
    def topic(self, *, beside=None, config=LOOPBACK):
        topic = self.open(self.api.open_topic("room", secret=SECRET, config=config))
        if beside is not None:
            self.call(topic.join_peers, [f"{beside.id}@{self.get(lambda: beside.addrs[0])}"])
            for each in (topic, beside):
                self.call(each.wait_joined)
        return topic

    def pair(self, config=LOOPBACK):
        return (one := self.topic(config=config)), self.topic(beside=one, config=config)


class Plain(World):
    api, broken = rendezvous.sync, ConnectionResetError

    def open(self, block):
        return self.enter_context(block)

    def leave(self, topic):
        topic.close()

    def get(self, function):
        return function()

    def call(self, function, *arguments, timeout=PATIENCE):
        return function(*arguments, timeout=timeout)

    def iterate(self, function):
        return function(timeout=PATIENCE)

    def next(self, items, timeout=PATIENCE):
        items._timeout = timeout
        return next(items, None)

    def write(self, stream, data, *, end=False):
        stream.write(data)
        if end:
            stream.send_eof()

    def read(self, stream, timeout=PATIENCE):
        return stream.read1(timeout=timeout)

    def end(self, stream, *, is_clean):
        stream.__exit__(None, None if is_clean else KeyError(), None)


class Looped(World):
    def get(self, function):
        async def call():
            return function()

        return self.call(call)

    def iterate(self, function):
        return self.get(function)

    def next(self, items, timeout=PATIENCE):
        async def read():
            return await anext(items, None)

        return self.call(read, timeout=timeout)


class Asyncio(Looped):
    api, broken = rendezvous.aio, ConnectionResetError

    def __init__(self, new_loop=asyncio.new_event_loop):
        super().__init__()
        self.loop = new_loop()
        (thread := threading.Thread(target=self.loop.run_forever)).start()
        self.callback(self.loop.close)
        self.callback(thread.join)
        self.callback(self.loop.call_soon_threadsafe, self.loop.stop)

    def open(self, block):
        value = self.call(block.__aenter__)
        self.callback(self.call, block.__aexit__, None, None, None)
        return value

    def leave(self, topic):
        self.call(topic.aclose)

    def call(self, function, *arguments, timeout=PATIENCE):
        async def call():
            async with asyncio.timeout(timeout):
                return await function(*arguments)

        return asyncio.run_coroutine_threadsafe(call(), self.loop).result()

    def write(self, pair, data, *, end=False):
        self.get(lambda: pair[1].write(data))
        self.call(pair[1].drain)
        if end:
            self.get(pair[1].write_eof)

    def read(self, pair, timeout=PATIENCE):
        return self.call(pair[0].read, 1 << 20, timeout=timeout)

    def end(self, pair, *, is_clean):
        self.get(pair[1].close if is_clean else pair[1].transport.abort)
        self.call(pair[1].wait_closed)


class Trio(Looped):
    api, broken = rendezvous, trio.BrokenResourceError

    def __init__(self):
        super().__init__()
        started, self._leavers = threading.Event(), {}

        async def main():
            async with trio.open_nursery() as self._nursery:
                self._token = trio.lowlevel.current_trio_token()
                started.set()
                await trio.sleep_forever()

        (thread := threading.Thread(target=trio.run, args=[main])).start()
        started.wait()
        self.callback(thread.join)
        self.callback(self._token.run_sync_soon, self._nursery.cancel_scope.cancel)

    def open(self, block):
        must_leave, has_left = trio.Event(), trio.Event()

        async def hold(task_status):
            async with block as value:
                task_status.started(value)
                await must_leave.wait()
            has_left.set()

        async def leave():
            must_leave.set()
            await has_left.wait()

        self._leavers[id(value := self.call(self._nursery.start, hold))] = leave
        self.callback(self.call, leave)
        return value

    def leave(self, topic):
        self.call(self._leavers[id(topic)])

    def call(self, function, *arguments, timeout=PATIENCE):
        async def call():
            with trio.move_on_after(math.inf if timeout is None else timeout):
                return await function(*arguments)
            raise TimeoutError

        return trio.from_thread.run(call, trio_token=self._token)

    def write(self, stream, data, *, end=False):
        self.call(stream.send_all, data)
        if end:
            self.call(stream.send_eof)

    def read(self, stream, timeout=PATIENCE):
        return self.call(stream.receive_some, timeout=timeout)

    def end(self, stream, *, is_clean):
        self.call(stream.__aexit__, None, None if is_clean else KeyError(), None)
