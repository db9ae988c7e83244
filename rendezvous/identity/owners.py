"""Whom a fingerprint stands for.

An operator may name a peer by a key that it has since replaced, by a key's hash, or by its TLS
key. A block must reach the key that the peer uses now.
"""

from collections.abc import Iterable, Mapping, Sequence

from .entries import PeerEntry, fingerprints_of, key_fingerprint, key_of, tls_pins, with_heirs


class Owners:
    def __init__(
        self,
        entries: Sequence[PeerEntry],
        successors: Mapping[bytes, bytes],
        tls_keys: Mapping[bytes, str],
    ) -> None:
        """The entries' keys must have followed their successions."""
        self._entries = entries
        self._successors = successors
        self._tls_keys = tls_keys
        listed = filter(None, (key_of(pin) for entry in entries for pin in entry.fingerprints))
        keys = {*listed, *successors, *successors.values(), *tls_keys}
        self._keys = {fingerprint: key for key in keys for fingerprint in fingerprints_of(key)}

    def to_block(self, fingerprint: str) -> set[str]:
        """The fingerprint, the keys that it stands for, and the keys that succeeded those."""
        if fingerprint in self._keys:
            keys = {key_fingerprint(self._keys[fingerprint])}
        else:
            keys = {key_fingerprint(k) for k, spki in self._tls_keys.items() if spki == fingerprint}
            for entry in self._entries:
                if fingerprint in tls_pins(entry):
                    keys.update(filter(key_of, entry.fingerprints))
        return with_heirs({fingerprint, *keys}, self._successors.items())

    def to_unblock(self, fingerprint: str, blocked: Iterable[str]) -> set[str]:
        """Those of `blocked` that reach any of the same keys."""
        reached = self.to_block(fingerprint)
        if (key := key_of(fingerprint)) is not None:
            reached.update(fingerprints_of(key))
        return {each for each in blocked if not reached.isdisjoint(self.to_block(each))}

    def names(self, fingerprints: Iterable[str]) -> dict[str, str | None]:
        """Each fingerprint, with the name of the entry that it leads to."""
        return {each: self._name(each) for each in sorted(fingerprints)}

    def _name(self, fingerprint: str) -> str | None:
        reached = self.to_block(fingerprint)
        reached = reached.union(*map(fingerprints_of, filter(None, map(key_of, reached))))
        return next((e.name for e in self._entries if reached.intersection(e.fingerprints)), None)
