"""A Merkle tree over a set of message ids.

A leaf is the XOR of the ids that share their first two bytes. Each of the 256 nodes is the BLAKE3
of 256 leaves, and the root is the BLAKE3 of the nodes. XOR makes the order of changes irrelevant,
and makes adding and removing the same step, so the caller must never add an id twice.
"""

from collections.abc import Iterable
from typing import Self

from blake3 import blake3

FANOUT = 256
SHORT_BYTES = 8
"""Of a hash or a leaf, this much is compared over a link."""

_ID_BYTES = 32
_NO_LEAF = bytes(_ID_BYTES)
_EMPTY_NODE = blake3(FANOUT * _NO_LEAF).digest()


class MerkleTree:
    def __init__(self) -> None:
        self._leaves: list[list[int]] = [[0] * FANOUT for _ in range(FANOUT)]
        self._nodes: list[bytes | None] = [_EMPTY_NODE] * FANOUT

    def copy(self) -> Self:
        twin = type(self)()
        twin._leaves, twin._nodes = [list(leaves) for leaves in self._leaves], list(self._nodes)
        return twin

    def toggle(self, ids: Iterable[bytes]) -> None:
        leaves, nodes, as_int = self._leaves, self._nodes, int.from_bytes
        for id in ids:
            leaves[node := id[0]][id[1]] ^= as_int(id)
            nodes[node] = None

    def root(self) -> bytes:
        return blake3(b"".join(map(self._node, range(FANOUT)))).digest()

    def short_nodes(self) -> bytes:
        return b"".join(self._node(index)[:SHORT_BYTES] for index in range(FANOUT))

    def short_leaves(self, index: int) -> dict[int, bytes]:
        """One node's leaves, without the empty ones. An id's end is the part that is random."""
        leaves = enumerate(self._leaves[index])
        return {at: value.to_bytes(_ID_BYTES)[-SHORT_BYTES:] for at, value in leaves if value}

    def _node(self, index: int) -> bytes:
        if (node := self._nodes[index]) is None:
            leaves = self._leaves[index]
            packed = b"".join([leaf.to_bytes(_ID_BYTES) if leaf else _NO_LEAF for leaf in leaves])
            node = self._nodes[index] = blake3(packed).digest()
        return node
