"""A model of the public DHT.

Each node knows eight others in each bucket, so a lookup takes several hops. Some never answer,
yet stand in the others' tables. Those that do answer with the production server, which keeps the
first value at an equal seq, behind libtorrent's ban on addresses that send too much.
"""

import bisect
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from random import Random

import trio

from .._base.checks import Section, bounded
from ..dht import DhtConfig, krpc, node_id
from ..dht.krpc import Contact
from ..dht.server import Server
from ..dht.table import K
from ..peers import Address
from ._line import Line
from ._network import Network, Place, Receiver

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


@dataclass(frozen=True, kw_only=True)
class DhtModel(Section):
    nodes: int = bounded(10_000, 1, 200_000)
    silent: float = bounded(0.4, 0, 1)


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


@functools.lru_cache(maxsize=2)
def _population(size: int, generation: int) -> tuple[list[int], list[Contact], dict[Address, int]]:
    """Ids in order, their nodes, and each address's index. Seeds vary all but this."""
    random = Random(generation)
    hosts = [
        ".".join(map(str, (20 + generation % 60 << 24 | number).to_bytes(4)))
        for number in random.sample(range(1 << 24), size)
    ]
    contacts = sorted(Contact(node_id.id_for(host, random), Address(host, 6881)) for host in hosts)
    indexes = {contact.address: index for index, contact in enumerate(contacts)}
    return [int.from_bytes(contact.id) for contact in contacts], contacts, indexes


def _bucket_order(distance: int) -> Iterator[int]:
    """The depths of a node's buckets, nearest to the target first."""
    bits = f"{distance:0{_DEPTH}b}"
    yield from (depth for depth in range(_DEPTH) if bits[depth] == "1")
    yield from (depth for depth in reversed(range(_DEPTH)) if bits[depth] == "0")


class DhtNode:
    def __init__(self, dht: "Mainline", index: int, *, is_router: bool) -> None:
        random = Random(f"{dht.seed} {dht.generation} {index}")
        self.index = index
        self.delay = dht.network.new_delay(random)
        self.is_silent = not is_router and random.random() < dht.model.silent
        self.up = dht.up
        self.uplink, self.downlink = Line(), Line()
        self.doorman = Doorman()
        self._dht = dht
        self._ids, self._contacts = dht.ids, dht.contacts
        self._contact = dht.contacts[index]
        self._seed = random.getrandbits(48)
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
        if message[b"y"] == b"q":
            reply = self.server.answer(self._contact.id, message, source, now)
            # Our client goes easy on a node only if it might be libtorrent.
            reply = reply.replace(_OUR_VERSION, _LIBTORRENT_VERSION)
            self._dht.network.send_datagram(self, self._contact.address, reply, source)

    def _closest(self, target: bytes) -> list[Contact]:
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
        self.ids, self.contacts, self._indexes = _population(self.model.nodes, self.generation)
        self._router = Random(f"{self.seed} router").choice(self.contacts).address
        self.network.names[Address.parse(ROUTER).host] = self._router.host

    def set_up(self, up: bool) -> None:
        self.up = up
        for node in self._nodes.values():
            node.up = up

    def _find(self, address: Address) -> tuple[Place, Receiver] | None:
        if (node := self._nodes.get(address)) is None:
            if (index := self._indexes.get(address)) is None:
                return None
            node = self._nodes[address] = DhtNode(self, index, is_router=address == self._router)
        return node, node.receive
