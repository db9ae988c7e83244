"""A DHT node in one address family: joins that network, keeps its table alive, and serves."""

import math
import socket
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from random import Random
from typing import NoReturn

import trio

from .._base.tasks import Bell
from ..errors import ProtocolError
from ..peers import Address, reach
from . import krpc, node_id
from .datagrams import Datagrams
from .items import MutableItem
from .krpc import Contact, Fields
from .lookup import Holder, Lookup, referrals
from .rpc import Rpc
from .saved import SavedContacts
from .server import Server
from .serving import Quota, Reachability
from .settings import DhtConfig
from .storage import Expiring
from .table import K, Table

Resolver = Callable[[str, socket.AddressFamily], Awaitable[list[str]]]
"""The IP addresses of a host name; none if it cannot be resolved."""

_UPKEEP_SECONDS = 60.0
_REFRESH_SECONDS = 900.0
_FIRST_RETRY_SECONDS = 0.5
_MAX_RETRY_SECONDS = 15.0
_SPARE_RETRY_SECONDS = 300.0
"""Many hosts lack one family for good, so it is seldom tried while the other one works."""
_RESOLVE_TIMEOUT_SECONDS = 30.0
_ROUTE_SECONDS = 60.0
_GLANCE = 3
_MAX_CHECKS = 64
_CHECK_SECONDS = 5.0


@dataclass(frozen=True, kw_only=True)
class Common:
    """What the nodes of the two families share."""

    datagrams: Datagrams
    routers: Sequence[Address]
    config: DhtConfig
    resolve: Resolver
    random: Random
    is_public: bool
    server: Server
    quota: Quota | None
    saved: SavedContacts
    nodes: dict[socket.AddressFamily, "FamilyNode"] = field(default_factory=dict)
    heard: Bell = field(default_factory=Bell)

    def connected(self) -> list["FamilyNode"]:
        return [node for node in self.nodes.values() if node.table]


class FamilyNode:
    def __init__(self, family: socket.AddressFamily, common: Common) -> None:
        self.external: Address | None = None
        """Our address as most of the nodes that lately answered us see it."""
        self.served = 0
        self.rpc = Rpc(
            family,
            self._send,
            common.config,
            common.random,
            is_public=common.is_public,
            answered=self._answered,
            missed=self._missed,
        )
        self.table = Table(self.rpc.own_id, is_public=common.is_public)
        self._common = common
        self._config = common.config
        self._random = common.random
        self._reachability = None
        if common.is_public:
            self._reachability = Reachability(common.random.randbytes(krpc.TRANSACTION_BYTES))
        self._serve_at = math.inf
        self._resolving: set[Address] = set()
        self._hints = Expiring[Contact, bool](4 * K, _ROUTE_SECONDS)
        """Nodes that the routers named, for lookups that start while the table is thin."""
        self._routes = Expiring[bytes, list[Holder]](1024, _ROUTE_SECONDS)
        self._checked = Expiring[Address, bool](_MAX_CHECKS, _CHECK_SECONDS)
        self._witnesses = Expiring[str, str](2 * K, math.inf)
        self._upkeep_due = Bell()
        self._needs_routers = True

    def start(self, nursery: trio.Nursery) -> None:
        if self._config.serve:
            self._serve_at = trio.current_time() + self._config.serve_after
        self._choose_role(trio.current_time())
        nursery.start_soon(self._keep_up, nursery)

    def start_get(
        self, target: bytes, deadline: float, on_answer: Callable[[Fields], bool], *, glance: bool
    ) -> Lookup:
        route = self._routes.get(target, trio.current_time()) or []
        if not glance or len(route) <= _GLANCE:
            return self._start(b"get", target, deadline, on_answer)
        lookup = Lookup(
            self.rpc, b"get", target, deadline=deadline, on_answer=on_answer, follow=False
        )
        lookup.add(holder.contact for holder in self._random.sample(route, _GLANCE))
        return lookup

    def keep_route(self, target: bytes, lookup: Lookup) -> None:
        """Remember where a finished get ended. A glance can only show that its route is dead."""
        if lookup.follows or not lookup.answers:
            self._routes.put(target, lookup.holders(), trio.current_time())
        if not lookup.answers:
            self._needs_routers = True
            self._upkeep_due.ring()

    async def put(self, item: MutableItem, cas: int | None, deadline: float) -> int:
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

        with trio.move_on_at(deadline):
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
        await self._walk(b"find_node", self.rpc.own_id)
        # Not find_node: a `mainline` seed node would take the random target for our id.
        for target in self.table.refresh_targets(self._random):
            await self._walk(b"get_peers", target)

    def save(self) -> None:
        self._common.saved.update(self.rpc.family, [c.address for c in self.table.contacts()])

    def receive(self, message: Fields, source: Address) -> bytes | None:
        """Take a message, and return our answer if it gets one."""
        if message.get(b"y") != b"q":
            self.rpc.receive(message, source)
            return None
        now, quota = trio.current_time(), self._common.quota
        if self._reachability is not None:
            self._reachability.note_query(message[b"t"], source.host, now)
            self._choose_role(now)
            if message[b"t"] == self._reachability.probe_id:
                return None
        if self.rpc.read_only or not source.port or (quota and not quota.allows(source.host, now)):
            return None
        self.served += 1
        reply = self._common.server.answer(self.rpc.own_id, message, source, now)
        if quota is not None:
            quota.charge(source.host, len(reply), now)
        self._note_sent(source)
        if not message.get(b"ro"):
            self._consider(message, source, now)
        return reply

    async def _holders(self, target: bytes) -> list[Holder]:
        if route := self._routes.get(target, trio.current_time()):
            return route
        lookup = await self._walk(b"get", target)
        self.keep_route(target, lookup)
        return lookup.holders()

    async def _walk(self, method: bytes, target: bytes) -> Lookup:
        lookup = self._start(method, target, trio.current_time() + self._config.get_timeout)
        await lookup.finish()
        return lookup

    def _start(
        self,
        method: bytes,
        target: bytes,
        deadline: float,
        on_answer: Callable[[Fields], bool] | None = None,
    ) -> Lookup:
        lookup = Lookup(self.rpc, method, target, deadline=deadline, on_answer=on_answer)
        now = trio.current_time()
        lookup.add(holder.contact for holder in self._routes.get(target, now) or ())
        hints = self._hints.keys(now) if len(self.table) < 2 * K else []
        lookup.start_from([*self.table.closest(target, 2 * K), *hints])
        return lookup

    async def _keep_up(self, nursery: trio.Nursery) -> NoReturn:
        retry = pause = _FIRST_RETRY_SECONDS
        refresh_at = called_at = -math.inf
        while True:
            self._choose_role(now := trio.current_time())
            if self._needs_routers or not self.table:
                has_other = any(node is not self for node in self._common.connected())
                is_spare = has_other and retry == _MAX_RETRY_SECONDS
                if not is_spare or now >= called_at + _SPARE_RETRY_SECONDS:
                    called_at = now
                    self._call_routers(nursery)
                await trio.sleep(retry)
                self.rpc.expire(trio.current_time())
                retry = min(2 * retry, _MAX_RETRY_SECONDS)
                refresh_at = -math.inf
                continue
            retry = _FIRST_RETRY_SECONDS
            # A read-only node's own lookups fill its table well enough, and nobody else needs it.
            if not self.rpc.read_only and (now >= refresh_at or len(self.table) < K):
                refresh_at = now + _REFRESH_SECONDS
                await self.refresh()
            self._tidy(trio.current_time())
            # Short pauses at first let servers that start together find each other.
            pause = _UPKEEP_SECONDS if self.rpc.read_only else min(2 * pause, _UPKEEP_SECONDS)
            if not self._needs_routers and self.table:
                await self._upkeep_due.wait(trio.current_time() + pause)

    def _choose_role(self, now: float) -> None:
        is_reachable = self._reachability is None or self._reachability.holds(now)
        read_only = now < self._serve_at or not is_reachable
        if read_only != self.rpc.read_only:
            self.rpc.read_only = read_only
            self._upkeep_due.ring()

    def _tidy(self, now: float) -> None:
        self.rpc.expire(now)
        self._common.server.expire(now)
        if not self.rpc.read_only:
            for contact in self.table.doubtful(now)[: 2 * K]:
                self.rpc.query(contact.address, b"ping", {})
        elif now >= self._serve_at:
            self._probe(now)
        saved = self._common.saved.of(self.rpc.family)
        if len(self.table) > len(saved) or self._random.random() < 0.1:
            self.save()

    def _probe(self, now: float) -> None:
        if self.external and self._reachability and self._reachability.wants_probe(now):
            transaction, arguments = self._reachability.probe_id, {b"id": self.rpc.own_id}
            self._send(krpc.query(transaction, b"ping", arguments, read_only=True), self.external)

    def _call_routers(self, nursery: trio.Nursery) -> None:
        for router in self._common.routers:
            if router not in self._resolving:
                self._resolving.add(router)
                nursery.start_soon(self._resolve_and_call, router)
        saved = self._common.saved.of(self.rpc.family)
        for address in self._random.sample(saved, min(len(saved), 2 * K)):
            self._call(address)

    async def _resolve_and_call(self, router: Address) -> None:
        with trio.move_on_after(_RESOLVE_TIMEOUT_SECONDS):
            for host in (await self._common.resolve(router.host, self.rpc.family))[:4]:
                if (address := Address(host, router.port)) != self._common.datagrams.address:
                    self._call(address)
        self._resolving.remove(router)

    def _call(self, address: Address) -> None:
        """Ask for our neighbours, and for a way into the other family if we have none (BEP 32)."""
        lacking = [n for n in self._common.nodes.values() if n is not self and not n.table]
        arguments: Fields = {b"target": self.rpc.own_id}
        if lacking:
            arguments[b"want"] = list(krpc.WANTS)

        def take_reply(fields: Fields | None) -> None:
            for contact in referrals(self.rpc, fields or {}, address):
                self._hints.put(contact, True, trio.current_time())
            for other in (node for node in lacking if not node.table):
                for contact in referrals(other.rpc, fields or {}, address)[:K]:
                    other._call(contact.address)

        self.rpc.query(address, b"find_node", arguments, take_reply)

    def _send(self, datagram: bytes, address: Address) -> None:
        self._note_sent(address)
        self._common.datagrams.send(datagram, address)

    def _note_sent(self, address: Address) -> None:
        if self._reachability is not None:
            self._reachability.note_sent(address.host, trio.current_time())

    def _consider(self, query: Fields, source: Address, now: float) -> None:
        """Ping an asker that we have room for. Its claimed id and address may both be false."""
        try:
            contact = Contact(krpc.read_fields(query, b"a")[b"id"], source)
        except ProtocolError:
            return
        if self.table.wants(contact) and not self._checked.get(source, now):
            self._checked.expire(now)
            if len(self._checked) < _MAX_CHECKS:
                self._checked.put(source, True, now)
                self.rpc.query(source, b"ping", {})

    def _answered(self, contact: Contact, message: Fields) -> None:
        now = trio.current_time()
        self.table.heard_from(contact, now)
        self._needs_routers = False
        # The table is empty if our one node changed its id.
        (self._common.heard if self.table else self._upkeep_due).ring()
        try:
            seen_as = Address.unpack(message.get(b"ip"))
        except ProtocolError:
            return
        if seen_as.family == self.rpc.family and reach(seen_as.host):
            self._witnesses.put(contact.address.host, seen_as.host, now)
            if seen_as != self.external:
                self._elect_external(seen_as, now)

    def _elect_external(self, seen_as: Address, now: float) -> None:
        votes = Counter(self._witnesses.get(host, now) for host in self._witnesses.keys(now))
        if 2 * votes[seen_as.host] <= votes.total():
            return
        self.external = seen_as
        if not node_id.is_valid(self.rpc.own_id, seen_as.host):
            self.rpc.own_id = node_id.id_for(seen_as.host, self._random)
            contacts = self.table.contacts()
            self.table = Table(self.rpc.own_id, is_public=self._common.is_public)
            for contact in contacts:
                self.table.heard_from(contact, now)

    def _missed(self, address: Address) -> None:
        self.table.missed(address)
        if not self.table:
            self._upkeep_due.ring()
