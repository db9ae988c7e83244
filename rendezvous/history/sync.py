"""Sync by ranges. Each side pulls what it lacks, oldest first and one request at a time.

    ranges    our digests of some     ->  for each that differs, its parts' digests or its entries
    messages  ids, in clock order     ->  those messages, with their proofs

Both compare only from the higher of their floors, so different retentions come out equal. Logs
can also differ for good, as when one has dropped an author's oldest messages. So the puller keeps
the digests of the ranges that it has been through, and passes over those until they change.
"""

import re
from collections.abc import AsyncGenerator

from ..errors import ProtocolError
from ..messages.batch import Batch
from ..messages.stamps import MAX_STAMP
from .digests import DIGEST_BYTES, KEY_DIGITS, MAX_SMALL
from .fetch import Entry, Puller, answer_ids, pieces
from .log import MessageLog

Settled = dict[str, bytes]
"""A peer's digests, by prefix, of ranges from which we want nothing more."""

_PREFIX = re.compile(f"[0-9a-f]{{0,{KEY_DIGITS}}}")
_RANGES_PER_REQUEST = 16
_MAX_PARTS = 16
_AUTHOR_BYTES = 8
_ENTRY_BYTES = 8 + 32 + _AUTHOR_BYTES
_MAX_FLOORS = 64
_MAX_SETTLED = 1024


def answer(log: MessageLog, request: object) -> dict[str, object]:
    match request:
        case {"since": int(since), "ranges": list(ranges), **rest} if 0 <= since < MAX_STAMP:
            since, floors = max(since, log.floor()), _read_floors(rest.get("floors", []))
            answers = [_compare(log, r, since, floors) for r in ranges[:_RANGES_PER_REQUEST]]
            return {"since": since, "ranges": answers} if any(answers) else {}
        case {"ids": bytes(ids)}:
            return answer_ids(log, ids)
    raise ProtocolError("malformed sync request")


def _read_floors(items: object) -> dict[bytes, int]:
    floors = {}
    for item in items[:_MAX_FLOORS] if isinstance(items, list) else ():
        match item:
            case [bytes(author), int(position)]:
                floors[author] = position
    return floors


def _compare(log: MessageLog, item: object, since: int, floors: dict[bytes, int]) -> object:
    match item:
        case [str(prefix), bytes(known)] if _PREFIX.fullmatch(prefix):
            digest, parts = log.summary(prefix, since)
        case _:
            raise ProtocolError("malformed range in a sync")
    if digest in (known[:DIGEST_BYTES], known[DIGEST_BYTES:]):
        return None
    if parts is not None:
        return [digest, parts]
    entries = (
        stamp.to_bytes(8) + id + author[:_AUTHOR_BYTES]
        for position, stamp, id, author in log.listing(prefix, since)
        if position >= floors.get(author, 0)
    )
    return [digest, b"".join(entries)]


async def pull(puller: Puller, settled: Settled) -> AsyncGenerator[list[Batch], None]:
    """One pass. Yields after each reply, with the verified batches that it brought."""
    log, since = puller.log, puller.log.floor()
    floors = [item for item in log.floors.items() if item[1] > since][-_MAX_FLOORS:]
    todo: list[str | Entry] = [""]
    """Ranges to compare and messages to fetch, in order."""
    visited: Settled = {}
    while todo:
        prefixes = [item for item in todo if isinstance(item, str)][:_RANGES_PER_REQUEST]
        ranges = [[p, log.summary(p, since).digest + settled.get(p, b"")] for p in prefixes]
        request = {"since": since, "ranges": ranges} | ({"floors": floors} if floors else {})
        match await puller.ask(request):
            case {"since": int(theirs), "ranges": list(answers)} if since <= theirs < MAX_STAMP:
                since, found = theirs, dict(zip(prefixes, answers, strict=False))
            case _:  # They are the same, or the peer keeps no history.
                found = {}
                # Beyond the first request we ask only about what differed, so a read has failed.
                puller.has_left_out |= bool(visited)
        expanded: list[str | Entry] = []
        for item in todo:
            if not isinstance(item, str) or item not in prefixes:
                expanded.append(item)
            elif (answer := found.get(item)) is not None:
                visited[item], inside = _read_range(log, item, answer, since, settled)
                expanded += inside
        if len(visited) > 2 * _MAX_SETTLED:
            _keep_widest(visited, since)
        yield []
        ready = next((n for n, item in enumerate(expanded) if isinstance(item, str)), len(expanded))
        async for batches in puller.fetch([e for e in expanded[:ready] if isinstance(e, Entry)]):
            yield batches
        todo = expanded[ready:]
    if not puller.has_left_out:
        settled.update(visited)
        _keep_widest(settled, since)


def _keep_widest(ranges: Settled, since: int) -> None:
    """A wide range spares us all those within it. One that has expired spares us nothing."""
    if len(ranges) > _MAX_SETTLED:
        floor = f"{since:016x}"
        ranked = sorted(ranges, key=lambda prefix: (prefix < floor[: len(prefix)], len(prefix)))
        for prefix in ranked[_MAX_SETTLED:]:
            del ranges[prefix]


def _read_range(
    log: MessageLog, prefix: str, answer: object, since: int, settled: Settled
) -> tuple[bytes, list[str | Entry]]:
    """The peer's digest of a range, and what there is to look into."""
    match answer:
        case [bytes(digest), bytes(packed)] if (
            len(digest) == DIGEST_BYTES and len(packed) <= MAX_SMALL * _ENTRY_BYTES
        ):
            entries = pieces(packed, _ENTRY_BYTES)
            return digest, [Entry(int.from_bytes(e[:8]), e[8:40], e[40:]) for e in entries]
        case [bytes(digest), list(parts)] if (
            len(digest) == DIGEST_BYTES and len(parts) <= _MAX_PARTS
        ):
            theirs = dict(_read_part(prefix, part) for part in parts)
            return digest, [
                part
                for part, its in theirs.items()
                if its != settled.get(part) and its != log.summary(part, since).digest
            ]
    raise ProtocolError("malformed range in a sync")


def _read_part(prefix: str, part: object) -> tuple[str, bytes]:
    match part:
        case [str(longer), bytes(digest)] if (
            _PREFIX.fullmatch(longer) and longer.startswith(prefix) and longer != prefix
        ):
            return longer, digest
    raise ProtocolError("malformed part of a range in a sync")
