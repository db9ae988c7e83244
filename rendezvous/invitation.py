"""Everything that a newcomer needs to join a topic, as one line that survives being passed on.

docs/protocol.md gives the format.
"""

import base64
import dataclasses
import hashlib
import logging
import re
import unicodedata
from dataclasses import dataclass, field
from typing import Any, Self

from ._base import cbor
from ._base.checks import naming
from .config import Config
from .errors import ConfigError, ProtocolError

MAX_TEXT_LENGTH = 1 << 16
"""Of an invitation and whatever surrounds it, such as a whole mail."""

_MARK = "rdv1"
_LENGTH_DIGITS = 8
"""Base 32 gives whole bytes for eight digits, and the first two bytes hold the length."""
_CHECK_BYTES = 5
_MAX_BODY_BYTES = 8192
_MAX_MARKS = 16
_MISREAD = str.maketrans("01", "ol")
_NEW_SECRET = re.compile("[0-9a-f]{64}")
"""What `rendezvous secret` makes. It goes as 32 bytes, to keep the line short."""
_FLAGS = ("hidden", "interop", "lan")

_log = logging.getLogger(__name__)


class CutShortError(ConfigError):
    """The rest of the invitation may be on lines that are still to come."""


@dataclass(frozen=True)
class Invitation:
    topic: str
    secret: str | bytes = field(repr=False)
    routers: tuple[str, ...] | None = None
    relay: str | None = None
    hidden: bool = False
    interop: bool = False
    lan: bool = False

    @classmethod
    def to(cls, topic: str, secret: str | bytes, config: Config) -> Self:
        routers = None if config.dht_routers is None else tuple(config.dht_routers)
        return cls(topic, secret, routers, config.relay, config.hidden, config.interop, config.lan)

    def applied_to(self, config: Config) -> Config:
        """What the user has set stands: an invitation never makes a private node public."""
        changes: dict[str, Any] = {flag: True for flag in _FLAGS if getattr(self, flag)}
        if self.routers is not None and not config.dht_routers:
            changes["dht_routers"] = self.routers
        if config.relay is None and config.iroh is not False:
            changes["relay"] = self.relay
        return dataclasses.replace(config, **changes)

    def warn_of_other_routers(self, config: Config) -> None:
        if config.dht_routers and set(config.dht_routers).isdisjoint(self.routers or ()):
            theirs = ", ".join(self.routers) if self.routers else "no private router"
            _log.warning("the invitation names %s, but our own routers are used instead", theirs)

    def encode(self) -> str:
        fields: dict[str, object] = {"t": self.topic}
        if isinstance(self.secret, str) and _NEW_SECRET.fullmatch(self.secret):
            fields["x"] = bytes.fromhex(self.secret)
        else:
            fields["s"] = self.secret
        if self.routers is not None:
            fields["d"] = list(self.routers)
        if self.relay is not None:
            fields["r"] = self.relay
        fields |= {flag[0]: True for flag in _FLAGS if getattr(self, flag)}
        try:
            body = cbor.encode(fields)
        except UnicodeEncodeError:
            raise ConfigError("the topic's name and secret must be valid Unicode") from None
        if len(body) > _MAX_BODY_BYTES:
            raise ConfigError(f"an invitation holds {_MAX_BODY_BYTES:,} bytes; name fewer routers")
        return seal(body)


def seal(body: bytes) -> str:
    framed = len(body).to_bytes(2) + body
    return _MARK + base64.b32encode(framed + _checksum(framed)).decode().rstrip("=").lower()


def read_invitation(text: object) -> Invitation:
    """Finds it in any text around it. No error repeats that text, which may hold the secret."""
    if not isinstance(text, str):
        raise ConfigError(f"an invitation is text, not {type(text).__name__}")
    if len(text) > MAX_TEXT_LENGTH:
        raise ConfigError("that is too long to be an invitation; copy only the invitation")
    # It has only letters and digits. All else comes from wrapping, quoting or styling.
    letters = re.sub("[^a-z0-9]", "", unicodedata.normalize("NFKC", text).lower())
    found, errors = [], []
    for digits in letters.split(_MARK, _MAX_MARKS)[1:]:
        try:
            found.append(_decode(_unseal(digits.translate(_MISREAD))))
        except ConfigError as error:
            errors.append(error)
    if len(set(found)) > 1:
        raise ConfigError("that text holds several invitations; copy only one")
    if found:
        return found[0]
    if errors:
        raise errors[0]
    if re.search(r"(?<![a-z0-9])rdv[2-9][a-z2-7]{16}", text.lower()):
        raise ConfigError("that invitation is from a later release; upgrade rendezvous")
    raise ConfigError(f"that is not an invitation, which starts with {_MARK}; copy all of it")


def _checksum(framed: bytes) -> bytes:
    return hashlib.sha256(_MARK.encode() + framed).digest()[:_CHECK_BYTES]


def _unseal(digits: str) -> bytes:
    """The length says where it ends, so that whatever follows it does no harm."""

    def take(count: int) -> bytes:
        if len(digits) < count:
            raise CutShortError("the invitation is damaged: a part is missing; copy all of it")
        return base64.b32decode(digits[:count] + "=" * (-count % 8), casefold=True)

    try:
        if (length := int.from_bytes(take(_LENGTH_DIGITS)[:2])) <= _MAX_BODY_BYTES:
            data = take(-(-8 * (2 + length + _CHECK_BYTES) // 5))
            if data[-_CHECK_BYTES:] == _checksum(data[:-_CHECK_BYTES]):
                return data[2:-_CHECK_BYTES]
    except CutShortError:
        raise
    except ValueError:
        pass
    raise ConfigError("the invitation is damaged: its checksum is wrong; copy it again")


def _decode(body: bytes) -> Invitation:
    """Keys that we do not know are ignored, so that a later release can add some."""
    try:
        decoded = cbor.decode(body)
    except ProtocolError:
        decoded = None
    fields = decoded if isinstance(decoded, dict) else {}
    topic, packed = fields.get("t"), fields.get("x")
    secret = packed.hex() if isinstance(packed, bytes) else fields.get("s")
    if not (isinstance(topic, str) and topic and isinstance(secret, str | bytes) and secret):
        raise ConfigError("the invitation holds no topic and secret; ask for another")
    flags: dict[str, Any] = {flag: fields.get(flag[0]) is True for flag in _FLAGS}
    with naming("the invitation"):
        config = Config(dht_routers=fields.get("d"), relay=fields.get("r"), **flags)
    return Invitation.to(unicodedata.normalize("NFC", topic), secret, config)
