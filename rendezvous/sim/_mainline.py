"""A model of the public DHT.

Each node knows eight others in each bucket, so a lookup takes several hops. Some never answer,
yet stand in the others' tables. Those that do answer with the production server, which keeps the
first value at an equal seq, behind libtorrent's ban on addresses that send too much.

A liar answers every lookup with ids beside the target, which one subnet has invented. Those nodes
name more of their kind, and swallow puts. A node without BEP 44 either ignores a get or takes it
for a find_node. IPv6 has a network of the same size and make-up, which shares no item with IPv4's.
"""

import bisect
import functools
import hashlib
import socket
from collections.abc import Iterator
from dataclasses import dataclass
from random import Random
from typing import NamedTuple

import trio

from .._base.checks import Section, bounded, quantity
from ..dht import DhtConfig, krpc, node_id
from ..dht.krpc import Contact, Fields
from ..dht.server import Server
from ..dht.table import K
from ..peers import Address
from ._line import Line
from ._network import Network, Place, Receiver, in_family

ROUTER = "router.sim:6881"

_BITS = node_id.ID_BYTES * 8
_DEPTH = 24
"""Buckets deeper than this are empty, but for a chance that does not matter."""
_BAN_PACKETS = 50
_BAN_WINDOW_SECONDS = 10.0
_BAN_SECONDS = 300.0
_OUR_VERSION = b"1:v4:" + krpc.CLIENT_VERSION + b"1:y"
_LIBTORRENT_VERSION = b"1:v4:LT\x02\x101:y"
_SERVER_CONFIG = DhtConfig()
_LIAR_IP = "19.0.0.1"
_INVENTED_BYTES = 5
"""An invented id shares all but this many bytes with its target."""


@dataclass(frozen=True, kw_only=True)
class DhtModel(Section):
    """The make-up of the simulated DHT.

    Raises:
        ConfigError: A setting has the wrong type, or is out of range.
    """

    nodes: int = bounded(10_000, 1, 200_000)
    """The number of DHT nodes."""
    silent: float = quantity(0.4, 0, 1)
    """The share of them that never answer."""
    liars: float = quantity(0.0, 0, 1)
    """The share of the answering nodes that invent contacts, and drop what they should store."""
    without_bep44: float = quantity(0.0, 0, 1)
    """The share of the answering nodes that cannot store items."""


class Doorman:
    """libtorrent's rule: the 50th packet within 10 s of the first bans its address for 5 min."""

    def __init__(self) -> None:
        self.bans = 0
        self._senders: dict[str, tuple[int, float]] = {}

    def admits(self, host: str, now: float) -> bool:
        count, until = self._senders.get(host, (0, now + _BAN_WINDOW_SECONDS))
        count += 1
        if count >= _BAN_PACKETS and now >= until:
            count, until = 0, now + _BAN_WINDOW_SECONDS
        elif count == _BAN_PACKETS:
            until = now + _BAN_SECONDS
            self.bans += 1
        self._senders[host] = (count, until)
        return count < _BAN_PACKETS


class _Population(NamedTuple):
    """Ids in order, their nodes, and each address's index. Seeds vary all but this."""

    ids: list[int]
    contacts: list[Contact]
    indexes: dict[Address, int]


@functools.lru_cache(maxsize=4)
def _population(size: int, generation: int, family: socket.AddressFamily) -> _Population:
    random = Random(generation)
    hosts = [
        in_family(socket.inet_ntoa((20 + generation % 60 << 24 | number).to_bytes(4)), family)
        for number in random.sample(range(1 << 24), size)
    ]
    contacts = sorted(Contact(node_id.id_for(host, random), Address(host, 6881)) for host in hosts)
    indexes = {contact.address: index for index, contact in enumerate(contacts)}
    return _Population([int.from_bytes(contact.id) for contact in contacts], contacts, indexes)


def _bucket_order(distance: int) -> Iterator[int]:
    """The depths of a node's buckets, nearest to the target first."""
    bits = f"{distance:0{_DEPTH}b}"
    yield from (depth for depth in range(_DEPTH) if bits[depth] == "1")
    yield from (depth for depth in reversed(range(_DEPTH)) if bits[depth] == "0")


@functools.cache
def _invented_addresses(family: socket.AddressFamily) -> list[Address]:
    prefix = Address(in_family(_LIAR_IP, family), 0).pack()[:-3]
    return [Address.unpack(prefix + bytes([n]) + (2000 + n).to_bytes(2)) for n in range(1, 65)]


def _invented_id(target: bytes, address: Address) -> bytes:
    tail = hashlib.blake2s(target + address.pack(), digest_size=_INVENTED_BYTES).digest()
    return target[:-_INVENTED_BYTES] + tail


def _lie(query: Fields, liar: Address, own_id: bytes | None) -> Fields:
    """An invented node has no id of its own, and goes by the one that it was named with."""
    arguments = query[b"a"]
    target = arguments.get(b"target") or arguments.get(b"info_hash") or arguments[b"id"]
    fields = {b"id": own_id or _invented_id(target, liar)}
    if query[b"q"] not in (b"put", b"ping"):
        named = Random(liar.pack()).sample(_invented_addresses(liar.family), K)
        contacts = (Contact(_invented_id(target, address), address) for address in named)
        fields |= {krpc.nodes_key(liar.family): krpc.pack_contacts(contacts), b"token": b"lies"}
    return fields


class DhtNode:
    def __init__(
        self, dht: "Mainline", people: _Population, index: int, *, is_router: bool
    ) -> None:
        random = Random(f"{dht.seed} {dht.generation} {index}")
        self.index = index
        self.delay = dht.network.new_delay(random)
        self.is_silent = not is_router and random.random() < dht.model.silent
        self.up = dht.up
        self.uplink, self.downlink = Line(), Line()
        self.doorman = Doorman()
        self._dht = dht
        self._ids, self._contacts = people.ids, people.contacts
        self._contact = people.contacts[index]
        self._seed = random.getrandbits(48)
        self.lies = not is_router and random.random() < dht.model.liars
        self.has_bep44 = is_router or random.random() >= dht.model.without_bep44
        self._ignores_unknown = random.random() < 0.5
        self._buckets: dict[int, list[int]] = {}

    @functools.cached_property
    def server(self) -> Server:
        return Server(
            _SERVER_CONFIG, self._seed.to_bytes(32), functools.lru_cache(8)(self._closest)
        )

    def receive(self, data: bytes, source: Address) -> None:
        now = trio.current_time()
        if self.is_silent or not self.up or not self.doorman.admits(source.host, now):
            return
        message = krpc.decode(data)
        if message[b"y"] == b"q" and (reply := self._answer(message, source, now)):
            # Our client goes easy on a node only if it might be libtorrent.
            reply = reply.replace(_OUR_VERSION, _LIBTORRENT_VERSION)
            self._dht.network.send_datagram(self, self._contact.address, reply, source)

    def _answer(self, query: Fields, source: Address, now: float) -> bytes | None:
        id, address = self._contact
        if self.lies:
            return krpc.response(query[b"t"], _lie(query, address, id), source)
        if not self.has_bep44 and query[b"q"] in (b"get", b"put"):
            if self._ignores_unknown:
                return None
            query[b"q"] = b"find_node"
        return self.server.answer(id, query, source, now)

    def _closest(self, target: bytes, family: socket.AddressFamily) -> list[Contact]:
        if family != self._contact.address.family:
            return []
        goal, own = int.from_bytes(target), self._ids[self.index]
        found: list[int] = []
        for depth in _bucket_order((goal ^ own) >> (_BITS - _DEPTH)):
            if bucket := self._bucket(depth):
                found += sorted(bucket, key=lambda index: self._ids[index] ^ goal)
                if len(found) >= K:
                    break
        return [self._contacts[index] for index in found[:K]]

    def _bucket(self, depth: int) -> list[int]:
        if (bucket := self._buckets.get(depth)) is None:
            shift = _BITS - 1 - depth
            low = (self._ids[self.index] >> shift ^ 1) << shift
            start, end = (bisect.bisect_left(self._ids, at) for at in (low, low + (1 << shift)))
            members = range(start, end)
            # Ids are random, so members at even strides from a random start are a fair sample.
            offset, count = self._seed >> depth, min(len(members), K)
            picks = ((offset + n * len(members) // count) % len(members) for n in range(count))
            bucket = self._buckets[depth] = [members[pick] for pick in picks]
        return bucket


class InventedNode(DhtNode):
    """One of the addresses that liars name. It stands in no honest node's table."""

    def __init__(self, dht: "Mainline", people: _Population, address: Address) -> None:
        super().__init__(dht, people, 0, is_router=True)
        self._contact = Contact(b"", address)

    def _answer(self, query: Fields, source: Address, now: float) -> bytes:
        return krpc.response(query[b"t"], _lie(query, self._contact.address, None), source)


class Mainline:
    def __init__(self, network: Network, model: DhtModel, seed: int) -> None:
        self.network = network
        self.model = model
        self.seed = seed
        self.generation = -1
        self.up = True
        self._nodes: dict[Address, DhtNode] = {}
        self._past_bans = 0
        self.replace()
        network.find_dht_node = self._find

    @property
    def bans(self) -> int:
        return self._past_bans + sum(node.doorman.bans for node in self._nodes.values())

    def replace(self) -> None:
        """Swap every node for a new one elsewhere. Only the router's name stays."""
        for node in self._nodes.values():
            node.up = False
        self._past_bans, self._nodes = self.bans, {}
        self.generation += 1
        self.contacts = _population(self.model.nodes, self.generation, socket.AF_INET).contacts
        self._router = Random(f"{self.seed} router").choice(self.contacts).address
        self.network.names[Address.parse(ROUTER).host] = self._router.host

    def set_up(self, up: bool) -> None:
        self.up = up
        for node in self._nodes.values():
            node.up = up

    def _find(self, address: Address) -> tuple[Place, Receiver] | None:
        if (node := self._nodes.get(address)) is None:
            if (node := self._make_node(address)) is None:
                return None
            self._nodes[address] = node
        return node, node.receive

    def _make_node(self, address: Address) -> DhtNode | None:
        people = _population(self.model.nodes, self.generation, address.family)
        if (index := people.indexes.get(address)) is not None:
            is_router = address.host == in_family(self._router.host, address.family)
            return DhtNode(self, people, index, is_router=is_router)
        if address in _invented_addresses(address.family):
            return InventedNode(self, people, address)
        return None
