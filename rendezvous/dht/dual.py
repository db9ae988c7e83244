"""The DHT as the rest of the package sees it: one node for each address family, on one socket.

IPv4 and IPv6 are two networks with separate routing tables (BEP 32). A get or a put goes to each
one in which we have a contact, so a dual-stack host meets the members of both. The two nodes share
what they store for others, and the quota within which they answer.
"""

import socket
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from random import Random
from typing import NoReturn

import trio

from ..errors import ProtocolError
from ..peers import Address
from . import krpc
from .datagrams import Datagrams, families
from .items import MutableItem
from .krpc import Contact
from .node import Common, FamilyNode, Resolver
from .saved import SavedContacts
from .search import ItemSearch
from .server import Server
from .serving import Quota
from .settings import DhtConfig
from .turns import Turns


@dataclass(frozen=True, slots=True)
class DhtStatistics:
    """The counters of a node's DHT client, which all of its topics share."""

    nodes: int
    """The number of DHT nodes in our routing table."""
    stored_items: int
    """The number of items that we store for others."""
    queries_sent: int
    """The number of queries that we have sent."""
    queries_answered: int
    """The number of others' queries that we have answered."""
    timeouts: int
    """The number of our queries that got no answer."""
    invalid: int
    """The number of packets, contacts and items that were dropped as malformed or forged."""
    external_host: str | None
    """Our IP address as other DHT nodes see it, or None if that is not known yet."""


class Dht:
    def __init__(
        self,
        datagrams: Datagrams,
        routers: Sequence[Address],
        config: DhtConfig,
        *,
        resolve: Resolver,
        random: Random,
        is_public: bool = False,
        contacts_file: Path | None = None,
    ) -> None:
        """On the public DHT, a node serves only when it is reachable, and within a quota."""
        self.address = datagrams.address
        self._common = Common(
            datagrams=datagrams,
            routers=routers,
            config=config,
            resolve=resolve,
            random=random,
            is_public=is_public,
            server=Server(config, random.randbytes(32), self._closest),
            quota=Quota() if is_public else None,
            saved=SavedContacts(contacts_file, routers),
        )
        self._nodes = self._common.nodes
        for family in families(self.address):
            self._nodes[family] = FamilyNode(family, self._common)
        self._malformed = 0
        self.turns = Turns(self._is_crowded)

    @property
    def id(self) -> bytes:
        """Each family has an id of its own (BEP 42). This is the first one's."""
        return next(iter(self._nodes.values())).rpc.own_id

    @property
    def external_hosts(self) -> list[str]:
        """Our IP address in each family, IPv4 first, as most nodes that answered us see it."""
        return [node.external.host for node in self._nodes.values() if node.external]

    @property
    def external_host(self) -> str | None:
        return next(iter(self.external_hosts), None)

    @property
    def patience(self) -> float:
        """How long a lookup waits for one node."""
        return max(node.rpc.patience for node in self._in_use())

    def statistics(self) -> DhtStatistics:
        nodes = self._nodes.values()
        return DhtStatistics(
            nodes=sum(len(node.table) for node in nodes),
            stored_items=self._common.server.item_count,
            queries_sent=sum(node.rpc.sent for node in nodes),
            queries_answered=sum(node.served for node in nodes),
            timeouts=sum(node.rpc.timeouts for node in nodes),
            invalid=self._malformed + sum(node.rpc.invalid for node in nodes),
            external_host=self.external_host,
        )

    def contacts(self) -> list[Contact]:
        return [contact for node in self._nodes.values() for contact in node.table.contacts()]

    async def run(self) -> NoReturn:
        try:
            async with trio.open_nursery() as nursery:
                for node in self._nodes.values():
                    node.start(nursery)
                nursery.start_soon(self.turns.run)
                await self._common.datagrams.run(self._receive)
        finally:
            for node in self._nodes.values():
                node.save()

    async def wait_contact(self) -> None:
        """Wait until some node has answered."""
        while not self._common.connected():
            await self._common.heard.wait()

    def get(self, key: bytes, salt: bytes, *, glance: bool = False) -> ItemSearch:
        """Search for the items under a key.

        A glance asks just a few of the nodes that a recent search of this key ended at. That
        keeps polling cheap, and spreads it so that searchers behind one address are not banned.
        """
        timeout = self._common.config.get_timeout
        return ItemSearch(key, salt, self._wait_briefly, self._in_use, timeout, glance=glance)

    async def put(self, item: MutableItem, *, cas: int | None = None) -> int:
        """Store an item on the closest nodes, and count those that acknowledged it.

        An acknowledgement is no proof: a node that holds another value at the same seq may keep it.
        """
        deadline = trio.current_time() + self._common.config.put_timeout
        counts: list[int] = []

        async def put_on(node: FamilyNode) -> None:
            counts.append(await node.put(item, cas, deadline))

        with trio.move_on_at(deadline):
            await self._wait_briefly()
        async with trio.open_nursery() as nursery:
            for node in self._in_use():
                nursery.start_soon(put_on, node)
        return sum(counts)

    async def refresh(self) -> None:
        """Look for our own neighbours, and then for nodes to fill each bucket that has room."""
        for node in self._common.connected():
            await node.refresh()

    async def _wait_briefly(self) -> None:
        if not self._common.connected():
            config = self._common.config
            with trio.move_on_after(min(config.query_timeout, config.get_timeout)):
                await self.wait_contact()

    def _is_crowded(self) -> bool:
        return any(trio.current_time() < node.rpc.crowded_until for node in self._nodes.values())

    def _in_use(self) -> list[FamilyNode]:
        """With no contact at all, a lookup may still reach the nodes that the last one ended at."""
        return self._common.connected() or list(self._nodes.values())

    def _closest(self, target: bytes, family: socket.AddressFamily) -> list[Contact]:
        return self._nodes[family].table.closest(target) if family in self._nodes else []

    def _receive(self, datagram: bytes, source: Address) -> bytes | None:
        try:
            message = krpc.decode(datagram)
        except ProtocolError:
            self._malformed += 1
            return None
        return self._nodes[source.family].receive(message, source)
