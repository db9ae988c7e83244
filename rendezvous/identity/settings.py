"""The trust section of `Config`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from .._base.checks import Section
from ..errors import ConfigError
from ..peers import Id
from .entries import PeerEntry, TrustStore, parse_fingerprint

MAX_PATTERNS = 8
MAX_PATTERN_LENGTH = 64


@dataclass(frozen=True, slots=True)
class Applicant:
    """A peer that holds a topic's secret, and that the built-in rules would admit."""

    id: Id
    name: str | None
    """What it calls itself. Trust `entry.name` instead."""
    entry: PeerEntry | None
    topic: bytes


@dataclass(frozen=True, kw_only=True)
class TrustConfig(Section):
    mode: str = "tofu"
    peers: Sequence[PeerEntry] = ()
    blocked: Sequence[str] = ()
    secret_only: Sequence[str] = ()
    """Name patterns, with `*`, of probes that need the secret alone."""
    store: TrustStore | None = field(default=None, repr=False)
    """In place of the data directory's."""
    admit: Callable[[Applicant], bool] | None = field(default=None, repr=False)
    """Has the last word on each peer. It must not block."""

    def __post_init__(self) -> None:
        if self.mode not in ("tofu", "strict"):
            raise ConfigError(f"mode must be tofu or strict, not {self.mode!r}")
        if isinstance(self.peers, str | Mapping) or not isinstance(self.peers, Sequence):
            raise ConfigError("peers must be a list of entries, each with name and fingerprints")
        if not all(isinstance(entry, PeerEntry) for entry in self.peers):
            raise ConfigError("peers must hold PeerEntry objects")
        object.__setattr__(self, "peers", tuple(self.peers))
        object.__setattr__(self, "blocked", tuple(map(parse_fingerprint, self._freeze("blocked"))))
        patterns = self._freeze("secret_only")
        too_long = any(len(pattern.encode()) > MAX_PATTERN_LENGTH for pattern in patterns)
        if len(patterns) > MAX_PATTERNS or too_long:
            raise ConfigError(
                f"secret_only takes up to {MAX_PATTERNS} patterns of {MAX_PATTERN_LENGTH} bytes"
            )
        if not isinstance(self.store, TrustStore | None):
            raise ConfigError("store must have the methods of rendezvous.TrustStore")
        if self.admit is not None and not callable(self.admit):
            raise ConfigError("admit must be a function that takes an Applicant")
