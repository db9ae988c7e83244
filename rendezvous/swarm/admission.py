"""Proof that a peer holds a topic's secret, good for one link and one direction.

A ticket names no topic. Its reader tries the secret of each topic that it has open, so a node
that shares none of them learns nothing from it.
"""

import hmac
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from .. import cbor
from ..errors import ProtocolError

_MAX_PROOFS = 4


@dataclass(frozen=True, slots=True)
class Ticket:
    minute: int
    proofs: tuple[bytes, ...]
    age_ms: int
    """How long the sender has had the topic open, and so how far back it may have missed."""

    def encode(self) -> bytes:
        return cbor.encode({"minute": self.minute, "proofs": self.proofs, "age": self.age_ms})

    @classmethod
    def decode(cls, body: bytes) -> Self:
        match cbor.decode(body):
            case {"minute": int(minute), "proofs": list(proofs), "age": int(age_ms)} if (
                minute >= 0 and len(proofs) <= _MAX_PROOFS and all(type(p) is bytes for p in proofs)
            ):
                return cls(minute, tuple(proofs), max(age_ms, 0))
        raise ProtocolError("malformed admission")


@dataclass(frozen=True, slots=True, repr=False)
class Credentials:
    """What the swarm knows of a topic."""

    topic_hash: bytes
    minute_secret: Callable[[int], bytes]

    def issue(self, session: bytes, sender: bytes, minute: int, age: float) -> Ticket:
        return Ticket(minute, (self._proof(session, sender, minute),), int(age * 1000))

    def accepts(self, ticket: Ticket, session: bytes, sender: bytes) -> bool:
        expected = self._proof(session, sender, ticket.minute)
        return any(hmac.compare_digest(proof, expected) for proof in ticket.proofs)

    def _proof(self, session: bytes, sender: bytes, minute: int) -> bytes:
        subject = b"rendezvous admission v1" + self.topic_hash + session + sender
        return hmac.digest(self.minute_secret(minute), subject, "sha256")
