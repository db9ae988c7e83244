"""Proof that a peer holds a topic's secret, good for one link and one direction.

A ticket names no topic. Its reader tries the secrets of each topic that it has open, so a node
that shares none of them learns nothing of the topic from it.
"""

import hmac
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .._base import cbor
from ..errors import ProtocolError
from ..identity.certificate import TlsKey
from ..identity.names import is_name
from ..identity.policy import Claims
from ..identity.settings import MAX_PATTERN_LENGTH, MAX_PATTERNS
from ..identity.succession import MAX_CHAIN, pack_successions, unpack_successions

_MAX_PROOFS = 4
_MAX_SPKI_BYTES = 600
"""An RSA key of 4,096 bits takes 550. A longer one is left out."""


class Ticket(NamedTuple):
    minute: int
    proofs: tuple[bytes, ...]
    age_ms: int
    """How long the sender has had the topic open, and so how far back it may have missed."""
    claims: Claims
    is_onlooker: bool = False

    def has_any(self, proofs: Sequence[bytes]) -> bool:
        return any(hmac.compare_digest(ours, theirs) for ours in proofs for theirs in self.proofs)

    def encode(self) -> bytes:
        name = self.claims.name or ""
        optional = {
            # Release 0.1.0 drops the link for a name that is not ASCII, but skips an unknown key.
            "name" if name.isascii() else "unicode_name": name,
            "secret_only": self.claims.secret_only,
            "successions": pack_successions(self.claims.successions),
            "tls": list(_read_tls_key(self.claims.tls) or ()),
            "onlooker": self.is_onlooker,
        }
        fields = {"minute": self.minute, "proofs": self.proofs, "age": self.age_ms}
        return cbor.encode(fields | {key: value for key, value in optional.items() if value})


def decode_ticket(body: bytes) -> Ticket:
    match cbor.decode(body):
        case {"minute": int(minute), "proofs": list(proofs), "age": int(age_ms), **rest} if (
            minute >= 0 and len(proofs) <= _MAX_PROOFS and all(type(p) is bytes for p in proofs)
        ):
            is_onlooker = rest.get("onlooker") is True
            return Ticket(minute, tuple(proofs), max(age_ms, 0), _read_claims(rest), is_onlooker)
    raise ProtocolError("malformed admission")


def _read_claims(fields: dict[object, object]) -> Claims:
    match fields.get("name"), fields.get("secret_only", []):
        case (str() | None) as name, list(patterns) if (
            (name is None or is_name(name))
            and len(patterns) <= MAX_PATTERNS
            and all(isinstance(p, str) and len(p) <= MAX_PATTERN_LENGTH for p in patterns)
        ):
            chain = unpack_successions(fields.get("successions", b""), MAX_CHAIN)
            # A letter that is newer than our Unicode tables costs the peer its name, not its link.
            if name is None and isinstance(wide := fields.get("unicode_name"), str):
                name = wide if is_name(wide) else None
            return Claims(name, tuple(patterns), chain, _read_tls_key(fields.get("tls")))
    raise ProtocolError("malformed claims")


def _read_tls_key(item: object) -> TlsKey | None:
    match item:
        case [bytes(spki), bytes(digest)] if 0 < len(spki) <= _MAX_SPKI_BYTES and len(digest) == 32:
            return TlsKey(spki, digest)
    return None


@dataclass(frozen=True, slots=True, repr=False)
class Credentials:
    """What the swarm knows of a topic."""

    name: bytes
    topic_hash: bytes
    minute_secrets: Callable[[int], Sequence[bytes]]
    """One for each secret that the topic holds now."""

    def prove(self, session: bytes, sender: bytes, minute: int) -> tuple[bytes, ...]:
        subject = b"rendezvous admission v1" + self.topic_hash + session + sender
        return tuple(hmac.digest(key, subject, "sha256") for key in self.minute_secrets(minute))

    def marks(self, minute: int) -> tuple[bytes, ...]:
        """What stands for the topic in `matching.py`. A mark itself never leaves the node."""
        subject = b"rendezvous mark v1" + self.topic_hash
        return tuple(hmac.digest(key, subject, "sha256") for key in self.minute_secrets(minute))

    def accepts(self, ticket: Ticket, session: bytes, sender: bytes) -> bool:
        return ticket.has_any(self.prove(session, sender, ticket.minute))
