"""The routing table: `kademlia`'s buckets under BEP 5's rules, on a clock that we supply.

Only nodes that have answered us get in. One that misses two queries in a row is dropped, and
the bucket's freshest spare takes its place.
"""

import bisect
from collections.abc import Iterator
from random import Random

from kademlia.node import Node
from kademlia.routing import RoutingTable

from ..peers import Address, Reach, reach, subnet
from .krpc import Contact
from .node_id import ID_BYTES

K = 8
_MAX_MISSES = 2
_STALE_SECONDS = 900.0
_MAX_REMEMBERED = 512
_MAX_BUCKETS = 64
"""Honest ids never share more bits than this with ours."""


class _Entry(Node):  # type: ignore[misc]
    def __init__(self, contact: Contact, now: float) -> None:
        super().__init__(contact.id, *contact.address)
        self.contact = contact
        self.heard_at = now
        self.misses = 0


class Table(RoutingTable):  # type: ignore[misc]
    def __init__(self, own_id: bytes, *, is_public: bool = False) -> None:
        super().__init__(None, K, Node(own_id))
        self._is_public = is_public
        self._entries: dict[object, _Entry] = {}
        """Members and spares alike, by seat."""
        self._closest: dict[tuple[bytes, int], list[Contact]] = {}
        """Until the members change. A topic's searchers all ask for the same few targets."""

    def __len__(self) -> int:
        return sum(len(bucket) for bucket in self.buckets)

    def __bool__(self) -> bool:
        return any(self.buckets)

    def get_bucket_for(self, node: Node) -> int:
        # The base class misplaces an id that equals a bucket's upper bound.
        return self._bucket_index(node.long_id)

    def add_contact(self, node: Node) -> None:
        # The base class splits more buckets than BEP 5 does, and pings through asyncio.
        bucket = self.buckets[index := self.get_bucket_for(node)]
        while len(bucket) == K and self._can_split(index):
            self.split_bucket(index)
            bucket = self.buckets[index := self.get_bucket_for(node)]
        if len(bucket.replacement_nodes) >= K:
            self._forget(next(iter(bucket.replacement_nodes.values())))
        bucket.add_node(node)
        self._closest.clear()

    def heard_from(self, contact: Contact, now: float) -> None:
        entry = self._entries.get(self._seat(contact.address))
        if entry is not None:
            if entry.contact == contact:
                entry.heard_at, entry.misses = now, 0
            elif entry.contact.address == contact.address:
                self._forget(entry)  # It changed its id. It may come back with its next answer.
        elif self._is_free(contact.id):
            entry = self._entries[self._seat(contact.address)] = _Entry(contact, now)
            self.add_contact(entry)

    def missed(self, address: Address) -> None:
        entry = self._entries.get(self._seat(address))
        if entry is not None and entry.contact.address == address:
            entry.misses += 1
            if entry.misses >= _MAX_MISSES:
                self._forget(entry)

    def wants(self, contact: Contact) -> bool:
        """Whether this node would become a member if it answered."""
        if self._seat(contact.address) in self._entries:
            return False
        index = self._bucket_index(int.from_bytes(contact.id))
        return len(self.buckets[index]) < K or self._can_split(index)

    def closest(self, target: bytes, count: int = K) -> list[Contact]:
        """The exact closest members; the base class's `find_neighbors` only comes near."""
        if (known := self._closest.get((target, count))) is None:
            if len(self._closest) >= _MAX_REMEMBERED:
                self._closest.clear()
            known = self._closest[target, count] = self._find_closest(target, count)
        return known

    def _find_closest(self, target: bytes, count: int) -> list[Contact]:
        goal = int.from_bytes(target)
        found: list[_Entry] = []
        # Buckets are disjoint subtrees, so any one id of each puts them in order of distance.
        for bucket in sorted(self.buckets, key=lambda bucket: bucket.range[0] ^ goal):
            found += sorted(bucket.nodes.values(), key=lambda entry: entry.long_id ^ goal)
            if len(found) >= count:
                break
        return [entry.contact for entry in found[:count]]

    def contacts(self) -> list[Contact]:
        return [entry.contact for entry in self._members()]

    def doubtful(self, now: float) -> list[Contact]:
        """Members that should be pinged: long silent, or with a miss."""
        return [
            entry.contact
            for entry in self._members()
            if entry.misses or now - entry.heard_at > _STALE_SECONDS
        ]

    def refresh_targets(self, random: Random) -> list[bytes]:
        """A random id in each bucket that has room."""
        return [
            random.randrange(*bucket.range).to_bytes(ID_BYTES)
            for bucket in self.buckets
            if len(bucket) < K
        ]

    def flush(self) -> None:
        super().flush()
        self.buckets[0].range = (0, 2 ** (ID_BYTES * 8) - 1)  # So that halves are exact subtrees.

    def _seat(self, address: Address) -> object:
        """What one entry uses up, so that one owner of many ports or addresses cannot fill us.

        The servers of a private DHT often share a subnet, so there each host has a seat.
        """
        if reach(address.host) is not Reach.WORLD:
            return address
        return subnet(address.host) if self._is_public else address.host

    def _members(self) -> Iterator[_Entry]:
        for bucket in self.buckets:
            yield from bucket.nodes.values()

    def _bucket_index(self, long_id: int) -> int:
        return bisect.bisect_left(self.buckets, long_id, key=lambda bucket: bucket.range[1])

    def _can_split(self, index: int) -> bool:
        return len(self.buckets) < _MAX_BUCKETS and self.buckets[index].has_in_range(self.node)

    def _is_free(self, node_id: bytes) -> bool:
        bucket = self.buckets[self._bucket_index(int.from_bytes(node_id))]
        taken = node_id in bucket.nodes or node_id in bucket.replacement_nodes
        return not taken and node_id != self.node.id

    def _forget(self, entry: _Entry) -> None:
        del self._entries[self._seat(entry.contact.address)]
        self.remove_contact(entry)
        self._closest.clear()
