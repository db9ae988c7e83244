"""The messages by which neighbours pass on numbered runs, and their encoding.

Numbers are LEB128, as in the rest of gossip. Times travel as ages, so no clocks need agree.
"""

from typing import NamedTuple, Self

from ..errors import ProtocolError
from .codec import Reader, varint

RUN_BYTES = 41
MAX_MARKS = 192
MAX_CONTENT_BYTES = (1 << 20) + 2048
"""The largest payload, with the rest of its envelope."""

MAX_AGE_MS = 2**40

_MAX_NUMBER = 2**48
"""It lasts nine years at a million messages a second. No sum of such numbers overflows."""
_U63 = 2**63 - 1
_MAX_PROOF_BYTES = 2304


def _numbers(*numbers: int) -> bytes:
    return b"".join(map(varint, numbers))


def _read_run(reader: Reader) -> bytes:
    return reader.take(RUN_BYTES)


class Note(NamedTuple):
    """How far the sender is with one run."""

    run: bytes
    next: int
    first: int
    """It can supply nothing below this."""
    unbroken_from: int
    """It has had every message from here to `next`."""
    is_question: bool
    """Whether it wants our note as soon as we are as far."""

    def encode(self) -> bytes:
        behind = (self.next - self.first, self.next - self.unbroken_from)
        return self.run + _numbers(self.next, *behind, self.is_question)


class Notes(NamedTuple):
    is_slow: bool
    """Whether the sender has found its link to us slow."""
    notes: list[Note]

    def encode(self) -> bytes:
        return _numbers(self.is_slow, len(self.notes)) + b"".join(map(Note.encode, self.notes))

    @classmethod
    def decode(cls, body: bytes) -> Self:
        reader, notes = Reader(body), []
        is_slow = reader.flag()
        for _ in range(reader.number(0xFFFF)):
            run, next = _read_run(reader), reader.number(_U63)
            first, unbroken_from = next - reader.number(next), next - reader.number(next)
            notes.append(Note(run, next, first, unbroken_from, reader.flag()))
        return cls(is_slow, notes)


class Want(NamedTuple):
    """Send me this run from here on, until I say stop."""

    run: bytes
    handle: int
    """What the answers call this request."""
    number: int | None
    """None if the sender is new to the run, and must be told where it starts."""
    offset: int
    """The bytes that it has of that batch. If it is new, the ms after its opening that count."""

    def encode(self) -> bytes:
        place = 0 if self.number is None else self.number + 1
        return self.run + _numbers(self.handle, place, self.offset)

    @classmethod
    def decode(cls, body: bytes) -> Self:
        reader = Reader(body)
        run, handle, place = _read_run(reader), reader.number(_U63), reader.number(_U63)
        return cls(run, handle, place - 1 if place else None, reader.number(_U63))


class Stop(NamedTuple):
    run: bytes

    def encode(self) -> bytes:
        return self.run

    @classmethod
    def decode(cls, body: bytes) -> Self:
        return cls(_read_run(Reader(body)))


class Forgot(Stop):
    """I no longer know this run, so ask elsewhere."""

    __slots__ = ()


class Piece(NamedTuple):
    """A batch's envelope, or part of it."""

    handle: int
    first: int
    end: int
    next: int
    """How far the sender is."""
    age_ms: int
    size: int
    offset: int
    data: bytes

    def head(self) -> bytes:
        """All of its encoding but the data, which is too long to copy twice."""
        place = (self.first, self.end - self.first, self.next - self.end)
        return _numbers(self.handle, *place, self.age_ms, self.size, self.offset)

    def encode(self) -> bytes:
        return self.head() + self.data

    @classmethod
    def decode(cls, body: bytes) -> Self:
        reader = Reader(body)
        handle, first = reader.number(_U63), reader.number(_U63)
        end = first + reader.number(0xFF)
        next, age_ms = end + reader.number(_U63), reader.number(_U63)
        size = reader.number(MAX_CONTENT_BYTES)
        offset, data = reader.number(size), reader.rest()
        if not first < end <= _MAX_NUMBER or not 0 < len(data) <= size - offset:
            raise ProtocolError("a piece does not fit its batch")
        return cls(handle, first, end, next, age_ms, size, offset, data)


class Jump(NamedTuple):
    """Go to this number. It is where a newcomer starts, or the sender has nothing before it."""

    handle: int
    number: int
    marks: list[tuple[int, int]]
    """Numbers that the run had reached, each with how many ms ago."""
    proof: bytes
    """The author's word that the run has come that far. Number 0 needs none."""

    def encode(self) -> bytes:
        marks = b"".join(_numbers(*mark) for mark in self.marks)
        return _numbers(self.handle, self.number, len(self.marks)) + marks + self.proof

    @classmethod
    def decode(cls, body: bytes) -> Self:
        reader = Reader(body)
        handle, number, count = (
            reader.number(_U63),
            reader.number(_MAX_NUMBER),
            reader.number(MAX_MARKS),
        )
        marks = [(reader.number(number), reader.number(_U63)) for _ in range(count)]
        if len(proof := reader.rest()) > _MAX_PROOF_BYTES:
            raise ProtocolError("the proof is too long")
        return cls(handle, number, marks, proof)
