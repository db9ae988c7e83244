"""A signed list of peers, in the form of Arweave's `/peers/keys` with each peer's `id` added."""

import base64
import json
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from ..errors import ConfigError, UntrustedError
from ..peers import Address
from .certificate import Certificate, spki_of
from .entries import hash_fingerprint, tls_pins
from .index import TrustIndex

MAX_LIST_BYTES = 1 << 18
MAX_AGE_SECONDS = 300
MAX_LEAD_SECONDS = 120

_ALGORITHM = ec.ECDSA(hashes.SHA256())


@dataclass(frozen=True)
class ListedPeer:
    address: Address
    key: bytes | None = None
    """Its DER SubjectPublicKeyInfo."""
    id: bytes | None = None


def _encode(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def _decode(text: str) -> bytes:
    return base64.b64decode(text + "=" * (-len(text) % 4), "-_", validate=True)


def _compact(document: dict[str, Any]) -> bytes:
    return json.dumps(document, separators=(",", ":")).encode()


def can_sign_lists(certificate: Certificate) -> bool:
    return isinstance(getattr(certificate.key, "curve", None), ec.SECP256R1)


def sign_peer_list(certificate: Certificate, peers: Iterable[ListedPeer], now: float) -> bytes:
    key = certificate.key
    if not (isinstance(key, ec.EllipticCurvePrivateKey) and can_sign_lists(certificate)):
        raise ConfigError("a peer list is signed with P-256; use a TLS key of that kind")
    entries = [
        {"addr": str(peer.address)}
        | ({"key": _encode(peer.key)} if peer.key else {})
        | ({"id": peer.id.hex()} if peer.id else {})
        for peer in sorted(peers, key=lambda peer: str(peer.address))
    ]
    body = {"node": _encode(spki_of(certificate.der)), "peers": entries, "timestamp": int(now)}
    return _compact(body | {"signature": _encode(key.sign(_compact(body), _ALGORITHM))})


def verify_peer_list(
    document: bytes, now: float, *, pins: Collection[str] = (), sender_spki: bytes | None = None
) -> list[ListedPeer]:
    """Its signer must be among `pins`, or be the verified server that sent it."""
    try:
        if len(document) > MAX_LIST_BYTES:
            raise ValueError("too long")
        fields = json.loads(document)
        body = {name: fields[name] for name in ("node", "peers", "timestamp")}
        signer, age = _decode(body["node"]), now - body["timestamp"]
        if signer != sender_spki and hash_fingerprint(signer) not in pins:
            raise UntrustedError("the peer list's signer is neither pinned nor its sender")
        key = serialization.load_der_public_key(signer)
        if not isinstance(key, ec.EllipticCurvePublicKey) or not isinstance(
            key.curve, ec.SECP256R1
        ):
            raise ValueError("not P-256")
        key.verify(_decode(fields["signature"]), _compact(body), _ALGORITHM)
        peers = [_read_entry(entry) for entry in body["peers"]]
    except InvalidSignature:
        raise UntrustedError("the peer list's signature is wrong") from None
    except (
        ValueError,
        TypeError,
        KeyError,
        AttributeError,
        OverflowError,
        RecursionError,
        UnsupportedAlgorithm,
    ):
        raise UntrustedError("the peer list is malformed") from None
    if not -MAX_LEAD_SECONDS <= age <= MAX_AGE_SECONDS:
        raise UntrustedError(f"the peer list is stale: its time is {abs(age):.0f} s from ours")
    return peers


def _read_entry(entry: dict[str, Any]) -> ListedPeer:
    key = _decode(entry["key"]) if "key" in entry else None
    id = bytes.fromhex(entry["id"]) if "id" in entry else None
    return ListedPeer(Address.parse(entry["addr"]), key, id)


def without_conflicts(peers: Iterable[ListedPeer], directory: TrustIndex) -> list[ListedPeer]:
    """Leave out those for which the list gives another certificate than the one that we pin."""

    def conflicts(peer: ListedPeer) -> bool:
        if peer.id is None or peer.key is None or (entry := directory.entry_for(peer.id)) is None:
            return False
        pins = tls_pins(entry) - {hash_fingerprint(peer.id)}
        return bool(pins) and hash_fingerprint(peer.key) not in pins

    return [peer for peer in peers if not conflicts(peer)]
