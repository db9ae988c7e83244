"""Mutual Ed25519 authentication inside an encrypted wire, in three messages.

    dialler                               acceptor
    Hello(key, to, nonce, time)     ->
                                    <-    Hello(key, nonce, time), Proof
    Proof                           ->

A Proof signs the signer's role and the session id, which is a hash of both Hellos and the wire's
binding. Each side's fresh nonce defeats a replay. The binding defeats a relay, whose two wires
have different certificates. The dialler can send behind its Proof, so it waits one round trip.
The caller sets the deadline, on the monotonic clock.
"""

import hashlib
import math
from random import Random
from typing import NamedTuple

import trio

from .._base import cbor, ed25519
from .._base.clock import WallClock
from ..errors import ClockSkewError, LinkError, ProtocolError
from ..identity.certificate import TlsKey
from ..identity.entries import key_fingerprint
from ..identity.verifier import Credential, Pinned, choose_verifier
from .wire import Wire

VERSION = 2
"""Version 2 adds fragments to a link, and numbered runs to a topic."""

_NONCE_BYTES = 32
_INSTANCE_BYTES = 16
_DIALLER = b"rendezvous dialler v1"
_ACCEPTOR = b"rendezvous acceptor v1"


class Session(NamedTuple):
    """An authenticated peer on one wire."""

    peer: bytes
    id: bytes
    instance: bytes
    """Differs each time the peer starts."""
    dialled: bool
    answered_at: float
    """When the second Hello was sent or received."""
    round_trip: float
    version: int
    """The highest that both speak."""
    tls_key: TlsKey | None = None
    """The peer's, if we dialled it by TLS."""


class _Hello(NamedTuple):
    key: bytes
    to: object
    instance: bytes
    time_ms: int
    version: int


class Handshake:
    def __init__(
        self, keys: ed25519.KeyPair, wall_clock: WallClock, random: Random, tolerance: float
    ) -> None:
        self._keys = keys
        self._wall_clock = wall_clock
        self._random = random
        self._tolerance = tolerance
        self._instance = random.randbytes(_INSTANCE_BYTES)

    async def dial(self, wire: Wire, peer: bytes) -> tuple[Session, bytes]:
        """Authenticate `peer`. Our Proof is returned unsent: sending it commits us."""
        known = [key_fingerprint(peer)] if ed25519.is_public_key(peer) else None
        verifier = choose_verifier(Credential.RAW_KEY, known)
        wire.send(ours := self._hello({"to": peer}))
        asked_at = trio.current_time()
        hello = _read_hello(theirs := await wire.receive())
        offset = self._offset(hello)
        if not (isinstance(verifier, Pinned) and verifier.accepts_key(hello.key)):
            raise LinkError("another peer answers at its address")
        session_id = _session_id(wire, ours, theirs)
        _check_proof(peer, _ACCEPTOR + session_id, await wire.receive())
        self._check_clock(offset)
        now = trio.current_time()
        session = Session(
            peer, session_id, hello.instance, True, now, now - asked_at, hello.version, wire.tls_key
        )
        return session, self._keys.sign(_DIALLER + session_id)

    async def accept(self, wire: Wire) -> Session:
        hello = _read_hello(theirs := await wire.receive())
        offset = self._offset(hello)
        # Someone who does not know our key does not learn it by calling.
        if hello.to != self._keys.public or hello.key == self._keys.public:
            raise LinkError("it called for another peer")
        # We answer even a wrong clock: our signed time is how the dialler finds out.
        wire.send(ours := self._hello({}))
        answered_at = trio.current_time()
        session_id = _session_id(wire, theirs, ours)
        wire.send(self._keys.sign(_ACCEPTOR + session_id))
        _check_proof(hello.key, _DIALLER + session_id, await wire.receive())
        self._check_clock(offset)
        round_trip = trio.current_time() - answered_at
        return Session(
            hello.key, session_id, hello.instance, False, answered_at, round_trip, hello.version
        )

    def _hello(self, extra: dict[str, object]) -> bytes:
        return cbor.encode(
            {
                "v": VERSION,
                "key": self._keys.public,
                "nonce": self._random.randbytes(_NONCE_BYTES),
                "instance": self._instance,
                "time": math.floor(self._wall_clock() * 1000),
                **extra,
            }
        )

    def _offset(self, hello: _Hello) -> float:
        return hello.time_ms / 1000 - self._wall_clock()

    def _check_clock(self, offset: float) -> None:
        if abs(offset) > self._tolerance:
            raise ClockSkewError(offset)


def _read_hello(frame: bytes) -> _Hello:
    try:
        fields = cbor.decode(frame)
    except ProtocolError:
        fields = None
    match fields:
        # `v` is the highest version that the sender speaks, and it speaks every earlier one.
        case {
            "v": int(version),
            "key": bytes(key),
            "nonce": bytes(nonce),
            "instance": bytes(instance),
            "time": int(time_ms),
            **rest,
        } if version >= 1 and len(nonce) == _NONCE_BYTES and ed25519.is_public_key(key):
            return _Hello(key, rest.get("to"), instance, time_ms, min(version, VERSION))
    raise LinkError("its handshake is malformed")


def _session_id(wire: Wire, dialler_hello: bytes, acceptor_hello: bytes) -> bytes:
    digests = (hashlib.sha256(hello).digest() for hello in (dialler_hello, acceptor_hello))
    return hashlib.sha256(wire.binding + b"".join(digests)).digest()


def _check_proof(key: bytes, subject: bytes, proof: bytes) -> None:
    if not ed25519.verify(key, subject, proof):
        raise LinkError("it could not prove its key on this connection")
