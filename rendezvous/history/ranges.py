"""Finds a run's messages in the log by their numbers."""

from ..messages.batch import Batch
from ..messages.kinds import MAX_MESSAGE_BYTES
from ..messages.numbering import ID_BYTES, Span
from .log import MessageLog


def first_whole_batch(log: MessageLog, span: Span) -> Batch | None:
    """Of those that overlap the span. Only a whole batch can travel as an envelope."""
    for first, ids in log.labelled(span):
        if len(log.has(ids)) < len(ids):
            continue
        parts = [part for part in log.batches(ids) if part is not None]
        # Catch-up takes a batch in parts, so it may have let in one that is too large as a whole.
        if sum(len(part.messages[0].payload) for part in parts) > MAX_MESSAGE_BYTES:
            continue
        # A message that was signed twice is stored with one of its signatures, maybe the other.
        signed = b"".join(ids)
        for proof in parts:
            if proof.span == (span.run, first, first + len(ids)) and proof.ids[ID_BYTES:] == signed:
                return proof._replace(messages=[part.messages[0] for part in parts])
    return None


def count_held(log: MessageLog, span: Span) -> int:
    numbers: set[int] = set()
    for first, ids in log.labelled(span):
        held = log.has(ids)
        numbers.update(number for number, id in enumerate(ids, first) if id in held)
    return sum(span.first <= number < span.end for number in numbers)
