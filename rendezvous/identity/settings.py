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
    """The peer's public key, which it has proved."""
    name: str | None
    """What the peer calls itself. Anyone can claim a name, so rely on that of `entry` instead."""
    entry: PeerEntry | None
    """The entry that lists its key, or None if there is none."""
    topic: bytes
    """The name of the topic that it wants to join."""


@dataclass(frozen=True, kw_only=True)
class TrustConfig(Section):
    """Which of the peers that hold the secret a node admits. This is `Config.trust`.

    Raises:
        ConfigError: A setting has the wrong type, or is out of range.
    """

    mode: str = "tofu"
    """Either `tofu` or `strict`.

    In `tofu` mode, which means trust on first use, any peer with the secret is admitted, and its
    name is tied to its key from then on. In `strict` mode only listed keys are admitted.
    """
    peers: Sequence[PeerEntry] = ()
    """The peers to trust, beside those in the data directory."""
    blocked: Sequence[str] = ()
    """The keys to refuse, each as hex, `ed25519:<hex>` or `SHA256:<hex>`."""
    secret_only: Sequence[str] = ()
    """Up to 8 patterns of names, such as `probe@*`, whose peers need the secret alone."""
    store: TrustStore | None = field(default=None, repr=False)
    """A store of your own, in place of the one in the data directory."""
    admit: Callable[[Applicant], bool] | None = field(default=None, repr=False)
    """A function that has the last word on each `Applicant`. It must not block."""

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
