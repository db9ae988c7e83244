"""Sync with a member of release 0.1.0. Delete this and `merkle.py` to drop them.

root      our window and root     ->  same; or the window that both hold, and its 256 nodes
leaves    ours, under some nodes  ->  the stamps and ids in the leaves that differ
"""

import itertools
from collections.abc import AsyncGenerator

from ..errors import ProtocolError
from ..messages.batch import Batch
from ..messages.stamps import MAX_STAMP
from .fetch import Entry, Puller, answer_ids, pieces
from .log import MessageLog
from .merkle import FANOUT, SHORT_BYTES

_ENTRY_BYTES = 8 + 32
_LEAF_BYTES = 1 + SHORT_BYTES
_NODES_PER_REQUEST = 64
_ENOUGH_ENTRIES = 2048
_MAX_ENTRIES = 1 << 14
_MAX_WANTED = 1 << 17


def answer(log: MessageLog, request: object) -> dict[str, object]:
    match request:
        case {"since": int(since), "root": bytes(root)} if 0 <= since < MAX_STAMP:
            since = max(since, log.floor())
            tree = log.trees.at(since)
            return {} if tree.root() == root else {"since": since, "nodes": tree.short_nodes()}
        case {"since": int(since), "leaves": list(nodes)} if 0 <= since < MAX_STAMP:
            return _differences(log, since, nodes[:_NODES_PER_REQUEST])
        case {"ids": bytes(ids)}:
            return answer_ids(log, ids)
    raise ProtocolError("malformed sync request")


def _differences(log: MessageLog, since: int, nodes: list[object]) -> dict[str, object]:
    entries: list[bytes] = []
    covered, tree = 0, log.trees.at(since)
    for node in nodes:
        match node:
            case [int(index), bytes(packed)] if 0 <= index < FANOUT:
                theirs = {
                    leaf[0]: leaf[1:]
                    for leaf in pieces(packed[: FANOUT * _LEAF_BYTES], _LEAF_BYTES)
                }
            case _:
                raise ProtocolError("malformed leaves")
        differing = {at for at, leaf in tree.short_leaves(index).items() if theirs.get(at) != leaf}
        found = (stamp.to_bytes(8) + id for id, stamp in log.under(index, differing, since))
        entries += itertools.islice(found, _MAX_ENTRIES)
        covered += 1
        if len(entries) >= _ENOUGH_ENTRIES:
            break
    return {"covered": covered, "entries": b"".join(entries)}


async def pull(puller: Puller) -> AsyncGenerator[list[Batch], None]:
    """As `sync.pull`, but one pass brings a bounded number of messages."""
    log, ask, floor = puller.log, puller.ask, puller.log.floor()
    match await ask({"since": floor, "root": log.trees.at(floor).root()}):
        case {"since": int(since), "nodes": bytes(theirs)} if floor <= since < MAX_STAMP:
            ours = pieces(log.trees.at(since).short_nodes(), SHORT_BYTES)
            pairs = zip(ours, pieces(theirs, SHORT_BYTES), strict=False)
            nodes = [index for index, (one, other) in enumerate(pairs) if one != other]
        case _:  # The same, or a peer that keeps no history.
            return
    wanted: list[Entry] = []
    while nodes and len(wanted) < _MAX_WANTED:
        tree = log.trees.at(since)
        leaves = [
            [index, b"".join(bytes([at]) + leaf for at, leaf in tree.short_leaves(index).items())]
            for index in nodes[:_NODES_PER_REQUEST]
        ]
        match await ask({"since": since, "leaves": leaves}):
            case {"covered": int(covered), "entries": bytes(packed)} if covered > 0:
                del nodes[:covered]
                for piece in range(0, len(packed), 512 * _ENTRY_BYTES):
                    entries = list(pieces(packed[piece : piece + 512 * _ENTRY_BYTES], _ENTRY_BYTES))
                    known = log.has([entry[8:] for entry in entries])
                    wanted += [
                        Entry(int.from_bytes(e[:8]), e[8:]) for e in entries if e[8:] not in known
                    ]
            case _:
                raise ProtocolError("malformed entries in a sync")
        yield []
    async for batches in puller.fetch(sorted(wanted)):
        yield batches
