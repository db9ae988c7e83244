"""A node: one identity, one port and one DHT client, shared by any number of topics."""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import final

from .assembly import Discovery, open_topic_parts, topic_secrets
from .config import Config, check_topic_config, checked_config
from .discovery import run_actors
from .parts import NodeParts
from .peers import Address, Id
from .records.keys import TopicKeys
from .topic import Topic


@final
class Node:
    """One identity, one port and one DHT client, which any number of topics share.

    Get one from `open_node`, and use it inside its `async with` block.
    """

    def __init__(self, parts: NodeParts) -> None:
        self._parts = parts

    def __repr__(self) -> str:
        return f"<rendezvous.Node {self.id.hex()[:8]}>"

    @property
    def id(self) -> Id:
        """This node's public key, which is its id in every topic."""
        return Id(self._parts.identity.keys.public)

    @property
    def addrs(self) -> tuple[Address, ...]:
        """The TCP addresses at which peers can dial this node."""
        return self._parts.addresses()

    def open_topic(
        self,
        name: str | bytes,
        *,
        secret: str | bytes,
        previous_secret: str | bytes | None = None,
        config: Config | None = None,
    ) -> AbstractAsyncContextManager[Topic]:
        """Join a topic on this node, for as long as an `async with` block lasts.

        The arguments are those of `rendezvous.open_topic`. `config` replaces the node's for the
        settings that are a topic's own.

        Raises:
            ConfigError: An argument is not acceptable, `config` changes a setting of the whole
                node, or this topic is already open here.
            StartupError: The topic's history cannot be opened.
            ClosedError: The node is closed.
        """
        config = checked_config(config or self._parts.config)
        check_topic_config(config, self._parts.config)
        keys = TopicKeys(name, secret, config.secret_rotation)
        return open_topic_on(self, topic_secrets(keys, previous_secret, config), config)


def node_parts(node: Node) -> NodeParts:
    return node._parts


@asynccontextmanager
async def open_topic_on(
    node: Node, secrets: list[TopicKeys], config: Config, discovery: Discovery = run_actors
) -> AsyncIterator[Topic]:
    """For arguments that are already checked. The simulator's baseline brings its own discovery."""
    async with open_topic_parts(node._parts, secrets, config, discovery) as parts:
        yield Topic(parts)
