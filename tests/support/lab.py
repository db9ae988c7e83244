"""Starting, stopping and watching nodes, on real sockets or in memory."""

import contextlib
import dataclasses
from dataclasses import dataclass, field

import trio

import rendezvous
from rendezvous.environment import Environment
from rendezvous.node import node_parts
from rendezvous.sim._host import Host
from rendezvous.sim._mainline import ROUTER
from rendezvous.startup import start_node
from rendezvous.topic import topic_parts

SECRET = "8c1f6d0a5b7e49c3a2f4d6b8e0917253"
OTHER_SECRET = "f03b7a91c6de4825b1a7c9e3d5f28046"
LOOPBACK = rendezvous.Config(listen="127.0.0.1:0", dht_routers=[])


async def until(condition, seconds=30, step=0.02):
    with trio.fail_after(seconds):
        while not condition():  # noqa: ASYNC110
            await trio.sleep(step)


async def talk(*members):
    """Until each has heard from every other."""
    ids = {member: await member.topic.broadcast(b"anyone there?") for member in members}
    for member in members:
        wanted = {id for author, id in ids.items() if author is not member}
        await until(lambda m=member, w=wanted: w <= {e.id for e in m.seen(rendezvous.Message)})


def components(members):
    """The sizes of the connected parts, largest first."""
    left, sizes = {member.id: member for member in members}, []
    while left:
        part = [left.popitem()[1]]
        for member in part:
            part += [left.pop(peer) for peer in member.topic.neighbors if peer in left]
        sizes.append(len(part))
    return sorted(sizes, reverse=True)


async def _nothing(*_):
    pass


@dataclass(eq=False)
class Member:
    node: rendezvous.Node
    topic: rendezvous.Topic
    scope: trio.CancelScope
    host: object = None
    events: list = field(default_factory=list)
    stopped: trio.Event = field(default_factory=trio.Event)

    @property
    def id(self):
        return self.node.id

    @property
    def parts(self):
        return node_parts(self.node)

    @property
    def swarm(self):
        return topic_parts(self.topic).swarm

    @property
    def contact(self):
        return f"{self.id}@{self.host.public_address if self.host else self.node.addrs[0]}"

    @property
    def payloads(self):
        return [event.payload for event in self.seen(rendezvous.Message)]

    def seen(self, kind):
        return [event for event in self.events if isinstance(event, kind)]

    async def stop(self):
        self.scope.cancel()
        await self.stopped.wait()

    async def kill(self):
        """End it with no goodbye: power off in memory, or close its sockets under it."""
        if self.host is not None:
            self.host.power_off()
        else:
            self.parts.links._closing = True
            topic_parts(self.topic).records.withdraw = _nothing
            for link in list(self.parts.links._links.values()):
                link._wire.close()
        await self.stop()


class Roster:
    """While one is in force, members are strict in place of tofu, and list each other."""

    in_force = None

    def __init__(self):
        self._nodes = []

    def admit(self, node):
        self._nodes.append(node)
        for each in self._nodes:
            parts, ids = node_parts(each), dict.fromkeys(n.id for n in self._nodes)
            trust = parts.config.trust
            if trust.mode == "tofu" and not parts.is_closed:
                others = [
                    rendezvous.PeerEntry(name=id.hex()[:8], fingerprints=[id.hex()])
                    for id in ids
                    if id != each.id
                ]
                peers = [*trust.peers, *others]
                parts.policy.reconfigure(dataclasses.replace(trust, mode="strict", peers=peers))


async def start_member(nursery, config, environment=None, secret=SECRET, name="room", read=True):
    """On a simulated host, the node and the task that reads its events are that host's process."""
    network = environment and environment.network
    process = network.running() if isinstance(network, Host) else contextlib.nullcontext()

    async def run(task_status):
        with trio.CancelScope() as scope, process:
            async with (
                start_node(config, environment or Environment()) as node,
                node.open_topic(name, secret=secret) as topic,
            ):
                if Roster.in_force is not None:
                    Roster.in_force.admit(node)
                task_status.started(member := Member(node, topic, scope))
                if read:
                    async for event in topic.events():
                        member.events.append(event)
                await trio.sleep_forever()
        member.stopped.set()

    return await nursery.start(run)


async def start_chain(nursery, count, config=LOOPBACK, **options):
    """Members on loopback with no DHT, each of which joins the one before."""
    members = [await start_member(nursery, config, **options)]
    for _ in range(count - 1):
        given = dataclasses.replace(config, peers=[members[-1].contact])
        members.append(await start_member(nursery, given, **options))
        await until(lambda: members[-1].topic.neighbors)
    return members


class Lab:
    def __init__(self, world, nursery):
        self.world = world
        self.nursery = nursery

    def config(self, **settings):
        return rendezvous.Config(**{"dht_routers": [ROUTER], **settings})

    async def add(self, *, host=None, secret=SECRET, read=True, **settings):
        host = host or self.world.add_host()
        config = self.config(**settings)
        member = await start_member(self.nursery, config, host.environment, secret, read=read)
        member.host = host
        return member

    async def add_swarm(self, count, **settings):
        members = [await self.add(**settings) for _ in range(count)]
        await until(lambda: components(members) == [count], 60, 0.5)
        return members

    async def sleep_until_second(self, second):
        await trio.sleep((second - self.world.epoch - trio.current_time()) % 60)
