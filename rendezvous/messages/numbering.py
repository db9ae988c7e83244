"""The numbers that an author gives its messages.

A run is one author's messages of one kind, from one opening of a topic. They are numbered from 0.
A batch's label names its run and its first number. The label is signed as if it were the first of
the batch's ids, so any history keeps it and passes it on, whatever its release.
"""

from typing import NamedTuple

from ..errors import ProtocolError
from .kinds import Scope

ID_BYTES = 32
NONCE_BYTES = 8
SERIES_BYTES = 32 + 1
"""A run's id is its author and its scope, which make a series, and then a nonce."""

_LABEL_PREFIX = b"rendezvous run 1"
_SCOPES = {int(scope): scope for scope in Scope}
_NUMBER_AT = len(_LABEL_PREFIX) + NONCE_BYTES


class Span(NamedTuple):
    """The numbers from `first` up to, but without, `end`."""

    run: bytes
    first: int
    end: int


def series_of(author: bytes, scope: Scope) -> bytes:
    return author + bytes([scope])


def split_run(run: bytes) -> tuple[bytes, Scope]:
    """The author and the scope of a run. ProtocolError if there is no such scope."""
    if (scope := _SCOPES.get(run[SERIES_BYTES - 1])) is None:
        raise ProtocolError("the run has an unknown scope")
    return run[: SERIES_BYTES - 1], scope


def label_for(run: bytes, first: int) -> bytes:
    """Labels of one run sort by their numbers."""
    return _LABEL_PREFIX + run[SERIES_BYTES:] + first.to_bytes(8)


def read_label(author: bytes, scope: Scope, ids: bytes) -> Span | None:
    """Of a batch with these signed ids. None if it has no label."""
    if not ids.startswith(_LABEL_PREFIX):
        return None
    run = series_of(author, scope) + ids[len(_LABEL_PREFIX) : _NUMBER_AT]
    first = int.from_bytes(ids[_NUMBER_AT:ID_BYTES])
    return Span(run, first, first + len(ids) // ID_BYTES - 1)


def split_ids(ids: bytes) -> list[bytes]:
    return [ids[at : at + ID_BYTES] for at in range(0, len(ids), ID_BYTES)]
