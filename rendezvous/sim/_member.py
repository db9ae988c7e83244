"""One simulated member: a production node and topic on a host, and what it has seen."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field

import trio

from ..actors import Merged, Swarm
from ..config import Config
from ..discovery import run_actors
from ..environment import Environment
from ..events import Event, Status
from ..history import HistoryConfig
from ..node import node_parts, open_topic_on
from ..records import RecordStore
from ..records.keys import TopicKeys
from ..startup import start_node
from ..topic import Topic, topic_parts
from ._host import Host
from ._reference import Reference
from ._scenario import Group

TOPIC = TopicKeys("simulation", "the simulator's topic has no real secret")
PROFILES = ("default", "reference")


@dataclass(eq=False)
class Member:
    number: int
    group: Group
    host: Host
    config: Config
    started_at: float
    first_peer_at: float | None = None
    topic: Topic | None = None
    """None while it is not running."""
    is_gone: bool = False
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    stopped: trio.Event = field(default_factory=trio.Event)

    async def run(
        self,
        profile: str,
        opened: Callable[["Member"], None],
        observe: Callable[["Member", Event | Merged], None],
    ) -> None:
        config = self.config
        if profile == "reference":
            links = dataclasses.replace(config.links, redial_for=0)
            config = dataclasses.replace(config, links=links, history=HistoryConfig())

        async def discover(
            swarm: Swarm,
            store: RecordStore,
            config: Config,
            environment: Environment,
            report: Callable[[Status | Merged], None],
        ) -> None:
            def watch(item: Status | Merged) -> None:
                report(item)
                if isinstance(item, Merged):
                    observe(self, item)

            if profile == "reference":
                parts = node_parts(node)
                await Reference(
                    parts.dht, TOPIC, parts.identity.keys, swarm, config, environment, watch
                ).run()
            else:
                await run_actors(swarm, store, config, environment, watch)

        with self.scope, self.host.running():
            async with (
                start_node(config, self.host.environment) as node,
                open_topic_on(node, [TOPIC], config, discover) as topic,
            ):
                await trio.lowlevel.checkpoint_if_cancelled()
                self.topic = topic
                opened(self)
                async for event in topic_parts(topic).swarm.events():
                    observe(self, event)
        self.stopped.set()
