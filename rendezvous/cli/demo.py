"""`demo`: six real nodes on loopback meet, talk, are cut in two, and heal."""

import secrets
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack

import trio

from .._base.tasks import open_background
from ..dht import Datagrams
from ..environment import Environment, HostNetwork
from ..errors import LinkError, RendezvousError
from ..identity import Certificate
from ..peers import Address
from ..startup import start_node
from ..testing import open_local_dht
from ..topic import Topic
from ..transport import Transport, Wire
from .output import Printer

_NAMES = ("alpha", "bravo", "charlie", "delta", "echo", "foxtrot")
_LIMIT_SECONDS = 25.0
_POLL_SECONDS = 0.02


class _CuttableNetwork(HostNetwork):
    """The real network, with a switch that cuts the TCP connections between two groups."""

    def __init__(self) -> None:
        self.far_side: set[int] = set()
        self.dialled: list[tuple[int, int, Wire]] = []

    def bind(self, listen: Address, certificate: Certificate) -> tuple[Transport, Datagrams]:
        transport, datagrams = super().bind(listen, certificate)
        return _CuttableTransport(transport, self), datagrams

    def separates(self, one_port: int, other_port: int) -> bool:
        return (one_port in self.far_side) != (other_port in self.far_side)

    def cut(self, far_side: set[int]) -> None:
        self.far_side = far_side
        for port, other_port, wire in self.dialled:
            if self.separates(port, other_port):
                wire.close()


class _CuttableTransport:
    def __init__(self, inner: Transport, network: _CuttableNetwork) -> None:
        self.address = inner.address
        self._inner = inner
        self._network = network

    async def connect(self, address: Address) -> Wire:
        wire = await self._inner.connect(address)
        if self._network.separates(self.address.port, address.port):
            wire.close()
            raise LinkError("the network is cut")
        self._network.dialled.append((self.address.port, address.port, wire))
        return wire

    async def accept(self) -> Wire:
        return await self._inner.accept()

    def close(self) -> None:
        self._inner.close()


async def _until(condition: Callable[[], bool]) -> float:
    started_at = trio.current_time()
    while not condition():  # noqa: ASYNC110 - it watches six nodes at once
        await trio.sleep(_POLL_SECONDS)
    return trio.current_time() - started_at


class _Demo:
    def __init__(self, printer: Printer, nursery: trio.Nursery) -> None:
        self.topics: dict[str, Topic] = {}
        self._printer = printer
        self._nursery = nursery
        self._heard: dict[bytes, list[str]] = {}

    async def tell(self, step: str, text: str) -> None:
        await self._printer.result(f"{step:>6}  {text}", "demo", step=step, text=text)

    def add(self, name: str, topic: Topic) -> None:
        async def listen() -> None:
            async for message in topic.messages():
                self._heard.setdefault(message.payload, []).append(name)

        self.topics[name] = topic
        self._nursery.start_soon(listen)

    def is_one_swarm(self, names: Sequence[str]) -> bool:
        """Whether these nodes are connected among themselves, and to no other."""
        by_id = {self.topics[name].id: self.topics[name] for name in names}
        reached = {self.topics[names[0]].id}
        for _ in names:
            reached |= {peer for id in reached if id in by_id for peer in by_id[id].neighbors}
        return reached == set(by_id)

    async def say(self, step: str, speaker: str, text: str, audience: Sequence[str]) -> None:
        heard = self._heard.setdefault(text.encode(), [])
        await self.topics[speaker].broadcast(text.encode())
        await _until(lambda: set(heard) >= set(audience) - {speaker})
        await self.tell(step, f'{speaker} says "{text}"; heard by {", ".join(sorted(heard))}')


async def run_demo(printer: Printer) -> None:
    with trio.move_on_after(_LIMIT_SECONDS):
        async with open_background() as nursery, AsyncExitStack() as stack:
            await _play(_Demo(printer, nursery), stack)
        return
    raise RendezvousError("the demo did not finish in time; is the machine overloaded?")


async def _play(demo: _Demo, stack: AsyncExitStack) -> None:
    network, secret = _CuttableNetwork(), secrets.token_bytes(32)
    dht = await stack.enter_async_context(open_local_dht(8))
    await demo.tell("start", f"a private DHT of 8 nodes runs on loopback, at {dht.routers[0]}")
    for name in _NAMES:
        node = await stack.enter_async_context(start_node(dht.config(), Environment(network)))
        demo.add(
            name, topic := await stack.enter_async_context(node.open_topic("demo", secret=secret))
        )
        if len(demo.topics) == 1:
            await demo.tell(
                "meet", f"{name} opens the topic; each node knows only its name and secret"
            )
        else:
            started_at = trio.current_time()
            await topic.wait_joined()
            waited = trio.current_time() - started_at
            await demo.tell("meet", f"{name} finds a record and joins in {waited * 1000:.0f} ms")
    await _until(lambda: demo.is_one_swarm(_NAMES))
    await demo.say("talk", _NAMES[0], "hello", _NAMES)

    west, east = _NAMES[:3], _NAMES[3:]
    network.cut({demo.topics[name].addrs[0].port for name in east})
    await _until(lambda: demo.is_one_swarm(west) and demo.is_one_swarm(east))
    await demo.tell("split", f"the network is cut: {', '.join(west)} | {', '.join(east)}")
    await demo.say("split", west[1], "west here", west)
    await demo.say("split", east[1], "east here", east)

    network.cut(set())
    waited = await _until(lambda: demo.is_one_swarm(_NAMES))
    await demo.tell("heal", f"the network is back, and the swarm is one again in {waited:.1f} s")
    await demo.say("heal", _NAMES[-1], "together again", _NAMES)
