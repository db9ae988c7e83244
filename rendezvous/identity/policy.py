"""Which holders of a topic's secret get in, and whose messages are delivered.

the peer's key is...           tofu               strict
listed                         admitted           admitted
unlisted, with a free name     admitted, pinned   refused
unlisted, with no name         admitted           refused
not the one that its name has  refused            refused
unlisted, a look-alike name    refused            refused
blocked, or retired            refused            refused
listed with another TLS key    refused            refused
"""

import fnmatch
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import trio

from .._base.tables import drop_oldest
from ..errors import UntrustedError
from ..peers import Id
from .certificate import TlsKey
from .cures import Cures
from .entries import PeerEntry, fingerprints_of, key_fingerprint, tls_pins
from .index import TrustIndex
from .settings import Applicant, TrustConfig
from .succession import Succession

MAX_LEARNED = 10_000
"""Of pins, and of retired keys. Members could otherwise grow the store without end."""
MAX_ROTATIONS = 64
MAX_PASSED_ON = 64

_WARNING_SECONDS = 60.0
_MAX_WARNINGS = 32

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Claims:
    """What a peer says of itself when it proves a topic's secret."""

    name: str | None = None
    secret_only: Sequence[str] = ()
    successions: tuple[Succession, ...] = ()
    tls: TlsKey | None = None
    """Release 0.1.0 tells none. Where we dialled by TLS, the one that we saw takes its place."""


def _tls_pins(key: bytes, entry: PeerEntry | None) -> set[str]:
    """An entry of hashes alone has none, because each of its hashes may be of another key."""
    return tls_pins(entry) if entry and key_fingerprint(key) in entry.fingerprints else set()


def _are_others(entries: Sequence[PeerEntry], key: bytes) -> bool:
    own = set(fingerprints_of(key)) if entries else set()
    return bool(entries) and all(own.isdisjoint(entry.fingerprints) for entry in entries)


def _matches(name: str | None, patterns: Sequence[str]) -> bool:
    return name is not None and any(fnmatch.fnmatchcase(name, pattern) for pattern in patterns)


class Policy:
    def __init__(
        self, config: TrustConfig, index: TrustIndex, claims: Claims, store_dir: Path | None = None
    ) -> None:
        """`store_dir` is the data directory, if the commands can change our store there."""
        self._cures = Cures(index, store_dir)
        self.claims = claims
        self.index = index
        self.successions = {succession.old: succession for succession in claims.successions}
        """The latest that we have verified, to pass on to members who never meet their peer."""
        self._is_strict = config.mode == "strict"
        self._admit = config.admit
        self._warned: dict[bytes, float] = {}
        self._tell_of_learned_pins()

    def reconfigure(self, config: TrustConfig) -> None:
        self._is_strict = config.mode == "strict"
        self.claims = replace(self.claims, secret_only=config.secret_only)
        self.index.reconfigure(config)
        self._tell_of_learned_pins()

    def _tell_of_learned_pins(self) -> None:
        if self._is_strict and (count := self.index.learned_count()):
            _log.warning(
                "strict mode also admits the pins that were learned in tofu mode, %d in all; %s",
                count,
                self._cures.review_learned(),
            )

    def delivers(self, author: bytes) -> bool:
        # A retired key's last messages may still be on their way, but they cannot be told from
        # those of whoever has the key now.
        index = self.index
        if author in index.successors or index.is_blocked(author):
            return False
        return not self._is_strict or index.entry_for(author) is not None

    def is_anothers(self, name: str, key: bytes) -> bool:
        """Whether a name, or else one that looks like it, is pinned here, and not to this key."""
        return _are_others(self.index.named(name) or self.index.look_alikes(name), key)

    def is_sure_of(self, key: bytes) -> bool:
        """Whether this key will pass, whatever an honest holder of it claims."""
        is_free = not self._is_strict and not len(self.index)
        entry = self.index.entry_for(key)
        is_known = is_free or (entry is not None and not _tls_pins(key, entry))
        return is_known and self._admit is None and self.delivers(key)

    def follow(self, successions: Sequence[Succession]) -> tuple[Succession, ...]:
        """Move the pins that these concern. Returns those that did, to be passed on."""
        index, followed = self.index, []
        for succession in successions:
            old, new = succession.old, succession.new
            if index.entry_for(old) is None or not self._stands(succession):
                index.note_succession(succession)
                continue
            if old in index.successors or new in index.successors:
                continue
            if index.rotations_to(old) >= MAX_ROTATIONS or len(index.successors) >= MAX_LEARNED:
                self._warn(old, f"not following {old.hex()[:8]} to a new key: too many rotations")
                continue
            index.record((old, new))
            followed.append(succession)
            self.successions[old] = succession
            drop_oldest(self.successions, MAX_PASSED_ON)
        return tuple(followed)

    def learn(self, successions: Sequence[Succession]) -> tuple[Succession, ...]:
        """The same for a member's word, of which we also keep what may concern others."""
        news = list(self.follow(successions))
        for succession in successions:
            # Nothing is pushed out for these. It would be news again, and circle for ever.
            has_room = len(self.successions) < MAX_PASSED_ON
            if has_room and succession.old not in self.successions and self._stands(succession):
                self.successions[succession.old] = succession
                news.append(succession)
        return tuple(news)

    def _stands(self, succession: Succession) -> bool:
        """The first word of a key is final, and a blocked key has none."""
        old, index = succession.old, self.index
        is_first = index.successors.get(old, succession.new) == succession.new
        return is_first and not index.is_blocked(old) and succession.is_authentic()

    def admit(self, key: bytes, claims: Claims, topic: bytes) -> PeerEntry | None:
        """The peer's entry, if it has one. UntrustedError if it may not enter."""
        entry = self.check(key, claims, topic)
        if entry is None and claims.name is not None and not self._waives(claims):
            if len(self.index) < MAX_LEARNED:
                entry = PeerEntry(name=claims.name, fingerprints=[key_fingerprint(key)])
                if _are_others(alike := self.index.look_alikes(entry.name), key):
                    self._warn(key, f"the new name {entry.name} looks like {alike[0].name}")
                self.index.record(entry)
            else:
                self._warn(b"", f"{claims.name} is not pinned: the trust store is full; prune it")
        if entry is not None:
            self.index.save_tls_key(key)
        return entry

    def check(self, key: bytes, claims: Claims, topic: bytes) -> PeerEntry | None:
        """As `admit`, but it stores nothing."""
        if claims.tls is not None:
            self.index.note_tls_key(key, claims.tls)
        entry = self.index.entry_for(key)
        problem = self._problem(key, claims, entry)
        if problem is None and self._admit is not None:
            try:
                if self._admit(Applicant(Id(key), claims.name, entry, topic)) is not True:
                    problem = "the application's admission callback did not return True"
            except Exception:
                _log.exception("the admission callback failed")
                problem = "the application's admission callback failed"
        if problem is not None:
            self._warn(key, f"refused peer {key.hex()[:8]}: {problem}")
            raise UntrustedError(f"we do not trust it: {problem}")
        return entry

    def _problem(self, key: bytes, claims: Claims, entry: PeerEntry | None) -> str | None:
        index, name = self.index, claims.name
        if index.blocked and (block := index.block_on(key)):
            return f"its key is blocked; to undo that, {self._cures.unblock(block)}"
        if key in index.successors:
            return "its key was retired by a rotation; it must use its new key"
        pins = _tls_pins(key, entry)
        if entry and pins and claims.tls and pins.isdisjoint(claims.tls.fingerprints):
            return (
                f"the TLS key of {entry.name} is not the pinned one; if that is expected, "
                + self._cures.add(entry.name, claims.tls.fingerprints[0])
            )
        if self._waives(claims):
            return None
        if name and not index.named(name):
            # Release 0.1.0 admits both `node1` and `nodel`, and so two ASCII names never clash.
            alike = [e for e in index.look_alikes(name) if not (name + e.name).isascii()]
            if _are_others(alike, key):
                return (
                    f"its name {name!a} looks like {alike[0].name!a}, which has another key; if "
                    f"both are welcome, {self._cures.name(name, key)}"
                )
        if name and _are_others(index.named(name), key):
            cure = self._cures.name(name, key)
            return f"the key of {name} has changed; if that is expected, {cure}"
        if entry is None and self._is_strict:
            cure = self._cures.add(name or f"peer-{key.hex()[:8]}", key.hex())
            return f"its key is not listed; {cure}"
        return None

    def _waives(self, theirs: Claims) -> bool:
        """Both ends list the one name, or each lists the other's."""
        ours = self.claims
        we_list = [_matches(name, ours.secret_only) for name in (ours.name, theirs.name)]
        they_list = [_matches(name, theirs.secret_only) for name in (ours.name, theirs.name)]
        return (we_list[1] and any(they_list)) or (we_list[0] and they_list[0])

    def _warn(self, key: bytes, text: str) -> None:
        now = trio.current_time()
        self._warned = {k: at for k, at in self._warned.items() if now < at + _WARNING_SECONDS}
        if key not in self._warned and len(self._warned) < _MAX_WARNINGS:
            self._warned[key] = now
            _log.warning("%s", text)
