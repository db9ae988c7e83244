"""The last step of a sync: messages by their ids, with their proofs."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ..errors import ProtocolError
from ..messages.batch import MAX_BATCH, Batch, batch_fields, open_batch
from .log import MessageLog

_IDS_PER_REQUEST = 256
_ENOUGH_BYTES = 1 << 18
"""A reply stops here, so that little is lost with its link."""


class Entry(NamedTuple):
    """A message that a peer says that it has."""

    stamp: int
    id: bytes
    author_prefix: bytes = b""


@dataclass
class Puller:
    """Our side of the syncs with one peer."""

    log: MessageLog
    topic_hash: bytes
    ask: Callable[[dict[str, object]], Awaitable[object]]
    is_declined: Callable[[bytes], bool] = lambda id: False
    """Whether we have seen a message, and will not store it if this peer brings it."""
    is_coming: Callable[[Entry], bool] = lambda entry: False
    """Whether a message is on its way live, and so needs no second copy."""
    has_left_out: bool = False
    """Whether this pass has passed over something that we may yet want."""

    async def fetch(self, entries: list[Entry]) -> AsyncGenerator[list[Batch], None]:
        """Yields the verified batches of each reply. Others may fill the log in between."""
        at = 0
        while at < len(entries):
            some = entries[at : at + _IDS_PER_REQUEST]
            known = self.log.has([entry.id for entry in some])
            places = [n for n, entry in enumerate(some) if self._is_wanted(entry, known)]
            if not places:
                at += len(some)
                continue
            match await self.ask({"ids": b"".join(some[n].id for n in places)}):
                case {"covered": int(covered), "batches": list(items)} if covered > 0 and len(
                    items
                ) <= len(places):
                    at += places[covered] if covered < len(places) else len(some)
                    yield [_open(self.topic_hash, item) for item in items]
                case _:
                    raise ProtocolError("malformed messages in a sync")

    def _is_wanted(self, entry: Entry, known: set[bytes]) -> bool:
        if entry.id in known or self.is_declined(entry.id):
            return False
        is_coming = self.is_coming(entry)
        self.has_left_out |= is_coming
        return not is_coming


def pieces(packed: bytes, size: int) -> Iterator[bytes]:
    if len(packed) % size:
        raise ProtocolError("cut-off list in a sync")
    return (packed[at : at + size] for at in range(0, len(packed), size))


def answer_ids(log: MessageLog, ids: bytes) -> dict[str, object]:
    merged: dict[bytes, Batch] = {}
    covered = size = 0
    for batch in log.batches(pieces(ids[: 32 * _IDS_PER_REQUEST], 32)):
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


def _open(topic_hash: bytes, item: object) -> Batch:
    match item:
        case [*fields, bytes(ids)]:
            return open_batch(topic_hash, fields, ids)
    raise ProtocolError("malformed batch in a sync")
