"""A DHT node: joins the network, keeps its table alive, and gets and puts."""

import functools
import math
import socket
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from random import Random
from typing import NoReturn

import trio

from .._base.tasks import Bell
from ..errors import ProtocolError
from ..peers import Address, Reach, reach
from . import krpc, node_id
from .datagrams import Datagrams
from .items import MutableItem, mutable_target
from .krpc import Contact, Fields
from .lookup import Holder, Lookup, referrals
from .rpc import Rpc
from .saved import MAX_SAVED, load_contacts, save_contacts
from .search import ItemSearch
from .server import Server
from .settings import DhtConfig
from .storage import Expiring
from .table import K, Table

Resolver = Callable[[str, socket.AddressFamily], Awaitable[list[str]]]
"""The IP addresses of a host name; none if it cannot be resolved."""

_UPKEEP_SECONDS = 60.0
_REFRESH_SECONDS = 900.0
_FIRST_RETRY_SECONDS = 0.5
_MAX_RETRY_SECONDS = 15.0
_RESOLVE_TIMEOUT_SECONDS = 30.0
_ROUTE_SECONDS = 60.0
_GLANCE = 3
_MAX_CHECKS = 64
_CHECK_SECONDS = 5.0
_MAX_TURNS = 32


@dataclass(frozen=True, slots=True)
class DhtStatistics:
    nodes: int
    stored_items: int
    queries_sent: int
    queries_answered: int
    timeouts: int
    invalid: int
    external_host: str | None


class Dht:
    def __init__(
        self,
        datagrams: Datagrams,
        routers: Sequence[Address],
        config: DhtConfig,
        *,
        resolve: Resolver,
        random: Random,
        contacts_file: Path | None = None,
    ) -> None:
        self.address = datagrams.address
        self.external_host: str | None = None
        """Our IP address as most of the nodes that lately answered us see it."""
        self._datagrams = datagrams
        self._routers = routers
        self._config = config
        self._resolve = resolve
        self._random = random
        self._contacts_file = contacts_file
        self.rpc = Rpc(datagrams, config, random, answered=self._answered, missed=self._missed)
        self._table = Table(self.rpc.own_id)
        self._server = Server(config, random.randbytes(32), self._closest)
        self._served = 0
        self._fallback = load_contacts(contacts_file, routers) if contacts_file else []
        self._resolving: set[Address] = set()
        self._hints = Expiring[Contact, bool](4 * K, _ROUTE_SECONDS)
        """Nodes that the routers named, for lookups that start while the table is thin."""
        self._routes = Expiring[bytes, list[Holder]](1024, _ROUTE_SECONDS)
        self._checked = Expiring[Address, bool](_MAX_CHECKS, _CHECK_SECONDS)
        self._witnesses = Expiring[str, str](2 * K, math.inf)
        self._heard = Bell()
        self._lost = Bell()
        self._needs_routers = True
        self._turns = trio.CapacityLimiter(_MAX_TURNS)

    @property
    def id(self) -> bytes:
        return self.rpc.own_id

    def statistics(self) -> DhtStatistics:
        return DhtStatistics(
            nodes=len(self._table),
            stored_items=self._server.item_count,
            queries_sent=self.rpc.sent,
            queries_answered=self._served,
            timeouts=self.rpc.timeouts,
            invalid=self.rpc.invalid,
            external_host=self.external_host,
        )

    def contacts(self) -> list[Contact]:
        return self._table.contacts()

    async def run(self) -> NoReturn:
        serve_at = trio.current_time() + self._config.serve_after
        self.rpc.read_only = not self._config.serve or self._config.serve_after > 0
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._keep_up, nursery, serve_at)
                await self._datagrams.run(self._receive)
        finally:
            self._save()

    async def wait_contact(self) -> None:
        """Wait until some node has answered."""
        while not len(self._table):
            await self._heard.wait()

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """Room for one search, among all of the node's topics.

        Hundreds at once would share out each node's query budget until none ended in time.
        """
        try:
            self._turns.acquire_nowait()
        except trio.WouldBlock:
            await self._turns.acquire()
        try:
            yield
        finally:
            self._turns.release()

    def get(self, key: bytes, salt: bytes, *, glance: bool = False) -> ItemSearch:
        """Search for the items under a key.

        A glance asks just a few of the nodes that a recent search of this key ended at. That
        keeps polling cheap, and spreads it so that searchers behind one address are not banned.
        """
        target = mutable_target(key, salt)
        route = self._routes.get(target, trio.current_time()) or []
        few = self._random.sample(route, _GLANCE) if glance and len(route) > _GLANCE else None

        def finished(lookup: Lookup) -> None:
            if few is None or not lookup.answers:
                self._keep_route(target, lookup)

        start = functools.partial(self._start, b"get", target, only=few)
        return ItemSearch(self.rpc, key, salt, start, finished)

    async def put(self, item: MutableItem, *, cas: int | None = None) -> int:
        """Store an item on the closest nodes, and count those that acknowledged it.

        An acknowledgement is no proof: a node that holds another value at the same seq may keep it.
        """
        arguments = {**item.fields(), b"target": item.target}  # The `mainline` crate needs target.
        if item.salt:
            arguments[b"salt"] = item.salt
        if cas is not None:
            arguments[b"cas"] = cas
        replies: list[bool] = []
        replied = Bell()

        def take_reply(fields: Fields | None) -> None:
            replies.append(fields is not None)
            replied.ring()

        with trio.move_on_after(self._config.put_timeout):
            holders = await self._holders(item.target)
            for contact, token in holders:
                if (free_at := self.rpc.free_at(contact.address, now := trio.current_time())) > now:
                    await trio.sleep_until(free_at)
                self.rpc.query(contact.address, b"put", {**arguments, b"token": token}, take_reply)
            sent_at = trio.current_time()
            while len(replies) < len(holders):
                give_up_at = sent_at + (self.rpc.patience if replies else self.rpc.timeout)
                if trio.current_time() >= give_up_at:
                    break
                await replied.wait(give_up_at)
        if not any(replies):
            self._routes.put(item.target, [], trio.current_time())  # Its tokens may be void.
        return sum(replies)

    async def refresh(self) -> None:
        """Look for our own neighbours, and then for nodes to fill each bucket that has room."""
        await (await self._start(b"find_node", self.rpc.own_id)).finish()
        # Not find_node: a `mainline` seed node would take the random target for our id.
        for target in self._table.refresh_targets(self._random):
            await (await self._start(b"get_peers", target)).finish()

    async def _holders(self, target: bytes) -> list[Holder]:
        if route := self._routes.get(target, trio.current_time()):
            return route
        lookup = await self._start(b"get", target)
        await lookup.finish()
        self._keep_route(target, lookup)
        return lookup.holders()

    def _keep_route(self, target: bytes, lookup: Lookup) -> None:
        self._routes.put(target, lookup.holders(), trio.current_time())
        if not lookup.answers:
            self._needs_routers = True
            self._lost.ring()

    async def _start(
        self,
        method: bytes,
        target: bytes,
        on_answer: Callable[[Fields], bool] | None = None,
        *,
        only: list[Holder] | None = None,
    ) -> Lookup:
        deadline = trio.current_time() + self._config.get_timeout
        if not len(self._table):
            with trio.move_on_after(min(self._config.query_timeout, self._config.get_timeout)):
                await self.wait_contact()
        lookup = Lookup(
            self.rpc, method, target, deadline=deadline, on_answer=on_answer, follow=only is None
        )
        now = trio.current_time()
        lookup.add(holder.contact for holder in only or self._routes.get(target, now) or ())
        if only is None:
            hints = self._hints.keys(now) if len(self._table) < 2 * K else []
            lookup.start_from([*self._table.closest(target, 2 * K), *hints])
        return lookup

    async def _keep_up(self, nursery: trio.Nursery, serve_at: float) -> NoReturn:
        retry = pause = _FIRST_RETRY_SECONDS
        refresh_at = -math.inf
        while True:
            if self._needs_routers or not len(self._table):
                self._call_routers(nursery)
                await trio.sleep(retry)
                self.rpc.expire(trio.current_time())
                retry = min(2 * retry, _MAX_RETRY_SECONDS)
                refresh_at = -math.inf
                continue
            retry = _FIRST_RETRY_SECONDS
            now = trio.current_time()
            if self._config.serve and now >= serve_at:
                self.rpc.read_only = False
            # A read-only node's own lookups fill its table well enough, and nobody else needs it.
            if not self.rpc.read_only and (now >= refresh_at or len(self._table) < K):
                refresh_at = now + _REFRESH_SECONDS
                await self.refresh()
            self._tidy(trio.current_time())
            # Short pauses at first let servers that start together find each other.
            pause = _UPKEEP_SECONDS if self.rpc.read_only else min(2 * pause, _UPKEEP_SECONDS)
            if not self._needs_routers and len(self._table):
                await self._lost.wait(trio.current_time() + pause)

    def _tidy(self, now: float) -> None:
        self.rpc.expire(now)
        self._server.expire(now)
        if not self.rpc.read_only:
            for contact in self._table.doubtful(now)[: 2 * K]:
                self.rpc.query(contact.address, b"ping", {})
        if len(self._table) > len(self._fallback) or self._random.random() < 0.1:
            self._save()

    def _save(self) -> None:
        contacts = [contact.address for contact in self._table.contacts()]
        known = list(dict.fromkeys(contacts + self._fallback))[:MAX_SAVED]
        if set(known) != set(self._fallback):
            self._fallback = known
            if self._contacts_file is not None:
                save_contacts(self._contacts_file, self._routers, known)

    def _call_routers(self, nursery: trio.Nursery) -> None:
        for router in self._routers:
            if router not in self._resolving:
                self._resolving.add(router)
                nursery.start_soon(self._resolve_and_call, router)
        for address in self._random.sample(self._fallback, min(len(self._fallback), 2 * K)):
            if address.family == self.rpc.family:
                self._call(address)

    async def _resolve_and_call(self, router: Address) -> None:
        with trio.move_on_after(_RESOLVE_TIMEOUT_SECONDS):
            for host in (await self._resolve(router.host, self.rpc.family))[:4]:
                if (address := Address(host, router.port)) != self.address:
                    self._call(address)
        self._resolving.remove(router)

    def _call(self, address: Address) -> None:
        def take_reply(fields: Fields | None) -> None:
            for contact in referrals(self.rpc, fields or {}, address):
                self._hints.put(contact, True, trio.current_time())

        self.rpc.query(address, b"find_node", {b"target": self.rpc.own_id}, take_reply)

    def _receive(self, datagram: bytes, source: Address) -> None:
        try:
            message = krpc.decode(datagram)
        except ProtocolError:
            self.rpc.invalid += 1
            return
        if message.get(b"y") != b"q":
            self.rpc.receive(message, source)
        elif not self.rpc.read_only and source.port:
            now = trio.current_time()
            self._served += 1
            reply = self._server.answer(self.rpc.own_id, message, source, now)
            self._datagrams.send(reply, source)
            if not message.get(b"ro"):
                self._consider(message, source, now)

    def _consider(self, query: Fields, source: Address, now: float) -> None:
        """Ping an asker that we have room for. Its claimed id and address may both be false."""
        try:
            contact = Contact(krpc.read_fields(query, b"a")[b"id"], source)
        except ProtocolError:
            return
        if self._table.wants(contact) and not self._checked.get(source, now):
            self._checked.expire(now)
            if len(self._checked) < _MAX_CHECKS:
                self._checked.put(source, True, now)
                self.rpc.query(source, b"ping", {})

    def _closest(self, target: bytes) -> list[Contact]:
        return self._table.closest(target)

    def _answered(self, contact: Contact, message: Fields) -> None:
        now = trio.current_time()
        self._table.heard_from(contact, now)
        self._needs_routers = False
        (self._heard if len(self._table) else self._lost).ring()  # Our one node changed its id.
        try:
            seen_as = Address.unpack(message.get(b"ip"))
        except ProtocolError:
            return
        if seen_as.family == self.rpc.family and reach(seen_as.host):
            self._witnesses.put(contact.address.host, seen_as.host, now)
            if seen_as.host != self.external_host:
                self._elect_external_host(now)

    def _elect_external_host(self, now: float) -> None:
        votes = Counter(self._witnesses.get(host, now) for host in self._witnesses.keys(now))
        host, count = votes.most_common(1)[0]
        if host is None or 2 * count <= votes.total():
            return
        self.external_host = host
        if reach(host) is Reach.WORLD and not node_id.is_valid(self.rpc.own_id, host):
            self.rpc.own_id = node_id.id_for(host, self._random)
            contacts, self._table = self._table.contacts(), Table(self.rpc.own_id)
            for contact in contacts:
                self._table.heard_from(contact, now)

    def _missed(self, address: Address) -> None:
        self._table.missed(address)
        if not len(self._table):
            self._lost.ring()
