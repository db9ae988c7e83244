"""The Merkle tree by which release 0.1.0 compares logs. Only `released_sync.py` uses it.

A leaf is the XOR of the ids that share their first two bytes. Each of the 256 nodes is the BLAKE3
of 256 leaves, and the root is the BLAKE3 of the nodes. XOR makes the order of changes irrelevant,
and makes adding and removing the same step, so the caller must never add an id twice. It
also lets a member choose messages that hide another's, which is why `digests.py` replaces it.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Self

from blake3 import blake3

from ..messages.stamps import MAX_STAMP, stamp_at

FANOUT = 256
SHORT_BYTES = 8
"""Of a hash or a leaf, this much is compared over a link."""

_MAX_TREES = 3
_NEAR = stamp_at(600)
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


class Trees:
    """A log's trees, each over the messages from some position on. None is built until asked for.

    Neighbours of another retention ask about another window, so a few trees are kept current, and
    the nearest is moved by the ids in between.
    """

    def __init__(self, ids_between: Callable[[int, int], list[bytes]]) -> None:
        self._ids_between = ids_between
        self._trees: dict[int, MerkleTree] = {}

    def toggle(self, keys: Sequence[tuple[int, bytes]]) -> None:
        for since, tree in self._trees.items():
            tree.toggle([id for position, id in keys if position >= since])

    def at(self, since: int) -> MerkleTree:
        """It is good until the next call."""
        if not self._trees:
            (tree := MerkleTree()).toggle(self._ids_between(since, MAX_STAMP))
            self._trees[since] = tree
        nearest = min(self._trees, key=lambda position: abs(position - since))
        tree = self._trees[nearest]
        if nearest != since:
            low, high = sorted((nearest, since))
            ids = self._ids_between(low, high - 1)
            moves = high - low < _NEAR or len(self._trees) == _MAX_TREES
            tree = self._trees.pop(nearest) if moves else tree.copy()
            tree.toggle(ids)
            self._trees[since] = tree
        return tree
