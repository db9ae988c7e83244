"""Merkle sync. Each side pulls what it lacks, one request at a time.

    root      our window and root     ->  same; or the window that both hold, and its 256 nodes
    leaves    ours, under some nodes  ->  the stamps and ids in the leaves that differ
    messages  ids, in clock order     ->  those messages, with their proofs

Both compare only from the higher of their floors, so different retentions come out equal.
"""

import itertools
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator

from ..errors import ProtocolError
from ..messages.batch import MAX_BATCH, Batch, batch_fields, open_batch
from ..messages.stamps import MAX_STAMP
from .log import MessageLog
from .merkle import FANOUT, SHORT_BYTES

Ask = Callable[[dict[str, object]], Awaitable[object]]

_ENTRY_BYTES = 8 + 32
_LEAF_BYTES = 1 + SHORT_BYTES
_NODES_PER_REQUEST = 64
_ENOUGH_ENTRIES = 2048
_MAX_ENTRIES = 1 << 14
_IDS_PER_REQUEST = 256
_ENOUGH_BYTES = 1 << 18
"""A reply stops here, so that little is lost with its link."""
_MAX_WANTED = 1 << 17


def _pieces(packed: bytes, size: int) -> Iterator[bytes]:
    if len(packed) % size:
        raise ProtocolError("cut-off list in a sync")
    return (packed[at : at + size] for at in range(0, len(packed), size))


def answer(log: MessageLog, request: object) -> dict[str, object]:
    match request:
        case {"since": int(since), "root": bytes(root)} if 0 <= since < MAX_STAMP:
            since = max(since, log.floor())
            tree = log.tree(since)
            return {} if tree.root() == root else {"since": since, "nodes": tree.short_nodes()}
        case {"since": int(since), "leaves": list(nodes)} if 0 <= since < MAX_STAMP:
            return _differences(log, since, nodes[:_NODES_PER_REQUEST])
        case {"ids": bytes(ids)}:
            return _messages(log, list(_pieces(ids[: 32 * _IDS_PER_REQUEST], 32)))
    raise ProtocolError("malformed sync request")


def _differences(log: MessageLog, since: int, nodes: list[object]) -> dict[str, object]:
    entries: list[bytes] = []
    covered, tree = 0, log.tree(since)
    for node in nodes:
        match node:
            case [int(index), bytes(packed)] if 0 <= index < FANOUT:
                theirs = {
                    leaf[0]: leaf[1:]
                    for leaf in _pieces(packed[: FANOUT * _LEAF_BYTES], _LEAF_BYTES)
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


def _messages(log: MessageLog, ids: list[bytes]) -> dict[str, object]:
    merged: dict[bytes, Batch] = {}
    covered = size = 0
    for batch in log.batches(ids):
        if batch is not None:
            earlier = merged.get(batch.signature)
            cost = len(batch.messages[0].payload) + 16 + (0 if earlier else len(batch.ids) + 128)
            if size and size + cost > _ENOUGH_BYTES:
                break
            messages = (*earlier.messages, *batch.messages) if earlier else batch.messages
            merged[batch.signature] = batch._replace(messages=messages[:MAX_BATCH])
            size += cost
        covered += 1
    return {"covered": covered, "batches": [[*batch_fields(b), b.ids] for b in merged.values()]}


async def pull(
    log: MessageLog, topic_hash: bytes, ask: Ask, horizon: Callable[[], int] = lambda: MAX_STAMP
) -> AsyncGenerator[list[Batch], None]:
    """One pass. Yields verified batches of what the peer has and we lack, oldest first.

    It leaves out the stamps above `horizon`, whose messages are coming some other way.
    """
    wanted = sorted(await _find_wanted(log, ask))
    at = 0
    while at < len(wanted):
        latest, entries = horizon(), wanted[at : at + _IDS_PER_REQUEST]
        if not (ids := [entry[8:] for entry in entries if int.from_bytes(entry[:8]) <= latest]):
            return
        if known := len(list(itertools.takewhile(log.has(ids).__contains__, ids))):
            at += known
            continue
        match await ask({"ids": b"".join(ids)}):
            case {"covered": int(covered), "batches": list(items)} if covered > 0 and len(
                items
            ) <= len(ids):
                at += covered
                yield [_open(topic_hash, item) for item in items]
            case _:
                raise ProtocolError("malformed messages in a sync")


def _open(topic_hash: bytes, item: object) -> Batch:
    match item:
        case [*fields, bytes(ids)]:
            return open_batch(topic_hash, fields, ids)
    raise ProtocolError("malformed batch in a sync")


async def _find_wanted(log: MessageLog, ask: Ask) -> list[bytes]:
    floor = log.floor()
    match await ask({"since": floor, "root": log.tree(floor).root()}):
        case {"since": int(since), "nodes": bytes(theirs)} if floor <= since < MAX_STAMP:
            ours = _pieces(log.tree(since).short_nodes(), SHORT_BYTES)
            pairs = zip(ours, _pieces(theirs, SHORT_BYTES), strict=False)
            nodes = [index for index, (one, other) in enumerate(pairs) if one != other]
        case _:  # The same, or a peer that keeps no history.
            return []
    wanted: list[bytes] = []
    while nodes and len(wanted) < _MAX_WANTED:
        tree = log.tree(since)
        leaves = [
            [index, b"".join(bytes([at]) + leaf for at, leaf in tree.short_leaves(index).items())]
            for index in nodes[:_NODES_PER_REQUEST]
        ]
        match await ask({"since": since, "leaves": leaves}):
            case {"covered": int(covered), "entries": bytes(packed)} if covered > 0:
                del nodes[:covered]
                for piece in range(0, len(packed), 512 * _ENTRY_BYTES):
                    entries = list(
                        _pieces(packed[piece : piece + 512 * _ENTRY_BYTES], _ENTRY_BYTES)
                    )
                    known = log.has([entry[8:] for entry in entries])
                    wanted += [entry for entry in entries if entry[8:] not in known]
            case _:
                raise ProtocolError("malformed entries in a sync")
    return wanted
