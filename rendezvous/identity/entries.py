"""What a trust store holds, and the protocol that any store follows."""

import dataclasses
import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, Self, runtime_checkable

from .._base.checks import Section
from .._base.ed25519 import is_public_key
from ..errors import ConfigError
from .names import parse_name

_FINGERPRINT = re.compile(r"(?:(ed25519|sha256):)?([0-9a-f]{64})")


def key_fingerprint(key: bytes) -> str:
    return f"ed25519:{key.hex()}"


def hash_fingerprint(data: bytes) -> str:
    """Of a raw key, of a DER certificate, or of a DER SubjectPublicKeyInfo."""
    return f"SHA256:{hashlib.sha256(data).hexdigest()}"


def fingerprints_of(key: bytes) -> tuple[str, str]:
    return key_fingerprint(key), hash_fingerprint(key)


def key_of(fingerprint: str) -> bytes | None:
    """The key itself, unless the fingerprint is a hash."""
    kind, _, digits = fingerprint.partition(":")
    return bytes.fromhex(digits) if kind == "ed25519" else None


def parse_fingerprint(text: str) -> str:
    """The one spelling of a fingerprint. Bare hex is a key, and letter case does not matter."""
    if not (match := _FINGERPRINT.fullmatch(text.strip().lower())):
        raise ConfigError(
            f"{text!r} is not a key; give the 64 hex digits that `rendezvous id` prints, "
            "or ed25519:<hex>, or SHA256:<hex>"
        )
    if match[1] == "sha256":
        return f"SHA256:{match[2]}"
    if not is_public_key(bytes.fromhex(match[2])):
        raise ConfigError(f"{match[2]} is not an Ed25519 key; check it, or put SHA256: before it")
    return f"ed25519:{match[2]}"


def hash_token(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


@dataclass(frozen=True, kw_only=True)
class PeerEntry(Section):
    """One trusted peer or hub client, under a name that outlives its keys.

    Raises:
        ConfigError: The name, a fingerprint or the token's hash is malformed.
    """

    name: str
    """Letters and digits of any script, with `._@-`, in up to 64 bytes of UTF-8."""
    fingerprints: Sequence[str] = ()
    """Its keys, each as hex, `ed25519:<hex>` or `SHA256:<hex>`."""
    scopes: Sequence[str] = ()
    """What it may do at a hub, which knows `read` and `write`. Peers are not limited by this."""
    resources: Sequence[str] = ()
    """The topics that it may use at a hub. If this is empty, it may use them all."""
    token_hash: str | None = field(default=None, repr=False)
    """The SHA-256 of its bearer token, in hex."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", parse_name(self.name))
        parsed = map(parse_fingerprint, self._freeze("fingerprints"))
        object.__setattr__(self, "fingerprints", tuple(dict.fromkeys(parsed)))
        self._freeze("scopes")
        self._freeze("resources")
        if self.token_hash is not None and not re.fullmatch("[0-9a-f]{64}", str(self.token_hash)):
            raise ConfigError("token_hash must be a SHA-256 in lower-case hex")

    def with_key_replaced(self, old: bytes, new: bytes) -> Self:
        replacements = dict(zip(fingerprints_of(old), fingerprints_of(new), strict=True))
        moved = [replacements.get(each, each) for each in self.fingerprints]
        return dataclasses.replace(self, fingerprints=moved)


@dataclass(frozen=True)
class TrustState:
    """All that a `TrustStore` holds, at one moment."""

    entries: tuple[PeerEntry, ...] = ()
    """The trusted peers and clients."""
    blocked: frozenset[str] = frozenset()
    """The fingerprints of the keys that are refused."""
    successors: Mapping[bytes, bytes] = field(default_factory=dict)
    """Each retired key, and the key that took its place."""
    learned: frozenset[tuple[str, str]] = field(default=frozenset(), compare=False)
    """The name and fingerprint of each pin that a node made by itself. All others were added."""

    def with_pin(self, entry: PeerEntry) -> Self:
        """Return a copy that also has `entry`, as a learned one, unless its name is taken."""
        if any(other.name == entry.name for other in self.entries):
            return self
        learned = self.learned | pins_of([entry])
        return dataclasses.replace(self, entries=(*self.entries, entry), learned=learned)

    def with_succession(self, old: bytes, new: bytes) -> Self:
        """Return a copy in which the key `new` has replaced `old`, unless `old` is retired."""
        if old in self.successors:
            return self
        entries = tuple(
            entry.with_key_replaced(old, new)
            if {*fingerprints_of(old)} & {*entry.fingerprints}
            else entry
            for entry in self.entries
        )
        moves = dict(zip(fingerprints_of(old), fingerprints_of(new), strict=True))
        learned = frozenset((name, moves.get(pin, pin)) for name, pin in self.learned)
        if learned != self.learned:  # The operator may have added the new key already.
            learned -= pins_of(self.entries) - self.learned
        successors = {**self.successors, old: new}
        return dataclasses.replace(self, entries=entries, successors=successors, learned=learned)


def pins_of(entries: Iterable[PeerEntry]) -> frozenset[tuple[str, str]]:
    return frozenset((entry.name, pin) for entry in entries for pin in entry.fingerprints)


def tls_pins(entry: PeerEntry) -> set[str]:
    """The entry's hashes, except those of keys that it also lists in full."""
    keys = filter(None, map(key_of, entry.fingerprints))
    return set(entry.fingerprints).difference(*map(fingerprints_of, keys))


def added_entries(state: TrustState) -> tuple[PeerEntry, ...]:
    """The entries without their learned pins. One that had nothing else is left out."""
    kept = []
    for entry in state.entries:
        added = [pin for pin in entry.fingerprints if (entry.name, pin) not in state.learned]
        if len(added) == len(entry.fingerprints):
            kept.append(entry)
        elif added or entry.token_hash is not None:
            kept.append(dataclasses.replace(entry, fingerprints=added))
    return tuple(kept)


def following(entries: Iterable[PeerEntry], successors: Mapping[bytes, bytes]) -> list[PeerEntry]:
    """We cannot rewrite the configuration or a key file, so their keys are followed instead."""
    fixed = TrustState(tuple(entries))
    for old, new in successors.items() if fixed.entries else ():
        fixed = TrustState(fixed.with_succession(old, new).entries)
    return list(fixed.entries)


def with_heirs(fingerprints: Iterable[str], steps: Iterable[tuple[bytes, bytes]]) -> set[str]:
    """These, and each key that the steps from an old key to a new one lead to from them."""
    found = set(fingerprints)
    heirs: dict[str, list[bytes]] = {}
    for old, new in steps if found else ():
        for fingerprint in fingerprints_of(old):
            heirs.setdefault(fingerprint, []).append(new)
    waiting = list(found)
    while waiting:
        for heir in heirs.pop(waiting.pop(), ()):
            found.add(key_fingerprint(heir))
            waiting.append(key_fingerprint(heir))
    return found


@runtime_checkable
class TrustStore(Protocol):
    """The methods that a store of your own needs, for `TrustConfig.store`.

    A write that fails must raise `OSError`. The node then keeps the change in memory, and tries
    again.
    """

    def state(self) -> TrustState:
        """Return the state from memory, with every write that has returned. It must not block."""

    async def wait_changed(self) -> None:
        """Return once `state` differs from when this last returned. It may return early."""

    async def pin(self, entry: PeerEntry) -> None:
        """Store what `state().with_pin(entry)` gives."""

    async def retire(self, old: bytes, new: bytes) -> None:
        """Store what `state().with_succession(old, new)` gives."""
