"""Which check a remote that we dial must pass. There is no choice that skips it."""

import enum
import ssl
import sys
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from pathlib import Path

from .._base.text import marked_encoding, without_mark
from ..errors import ConfigError, UntrustedError
from .certificate import spki_of
from .entries import fingerprints_of, hash_fingerprint

_MAX_BUNDLE_BYTES = 1 << 22
"""Mozilla's whole list of authorities takes under 1 MB in UTF-16."""


class Credential(enum.Enum):
    RAW_KEY = enum.auto()
    X509 = enum.auto()


@dataclass(frozen=True)
class Pinned:
    fingerprints: frozenset[str]

    def accepts_key(self, key: bytes) -> bool:
        return not self.fingerprints.isdisjoint(fingerprints_of(key))

    def accepts_certificate(self, der: bytes) -> bool:
        """A pin may be of the whole certificate, or of its key, which outlives a renewal."""
        try:
            return not self.fingerprints.isdisjoint(map(hash_fingerprint, (der, spki_of(der))))
        except ValueError:
            return False

    def accepts_chain(self, first: bytes, chain: Iterable[bytes]) -> bool:
        """A handshake proves only the first one's key, so no certificate of another key counts."""
        try:
            key = spki_of(first)
        except ValueError:
            return False
        return any(self.accepts_certificate(der) and spki_of(der) == key for der in (first, *chain))


@dataclass(frozen=True)
class Authorities:
    """The certificate authorities and the host name decide. Such a server is never a peer."""


def choose_verifier(credential: Credential, known: Collection[str] | None) -> Pinned | Authorities:
    """`known` is what we hold for this remote, or None for a stranger.

    A key that the user gave, that a verified record names, or that an admitted member passed on
    is known for that dial.
    """
    if known is not None:
        return Pinned(frozenset(known))
    if credential is Credential.X509:
        return Authorities()
    raise UntrustedError("its key is not known, and no authority vouches for a raw key")


def _trusting(ca_file: Path | None) -> ssl.SSLContext:
    """OpenSSL reads no UTF-16, in which PowerShell saves what is redirected to a file."""
    if ca_file is not None and ca_file.is_file():
        with ca_file.open("rb") as file:
            if marked_encoding(start := file.read(4)):
                text = without_mark(start + file.read(_MAX_BUNDLE_BYTES)).decode("ascii", "ignore")
                return ssl.create_default_context(cadata=text or "none")
    return ssl.create_default_context(cafile=ca_file)


def _chain_of(connection: ssl.SSLObject) -> list[bytes]:
    if sys.version_info >= (3, 13):
        return list(connection.get_unverified_chain())
    # Python 3.11 and 3.12 have the same method, but only on the object inside.
    chain = connection._sslobj.get_unverified_chain()  # type: ignore[attr-defined]
    return [ssl.PEM_cert_to_DER_cert(each.public_bytes()) for each in chain or ()]


class ServerCheck:
    """A TLS context for one X.509 server. Its handshake fails unless the verifier passes."""

    def __init__(self, known: Collection[str] | None, ca_file: Path | None = None) -> None:
        self.known = known
        self.spki: bytes | None = None
        """DER, of the server that last passed."""
        self.failure: str | None = None
        self.verifier = choose_verifier(Credential.X509, known)
        if isinstance(self.verifier, Pinned):
            self.context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            self.context.check_hostname, self.context.verify_mode = False, ssl.CERT_NONE
        else:
            try:
                self.context = _trusting(ca_file)
            except (OSError, ValueError):
                raise ConfigError(
                    f"cannot read certificates from {ca_file}; give a PEM file"
                ) from None
        finish = self._finish

        # Inside the handshake, so that not one byte of a request goes to the wrong server.
        class Checked(ssl.SSLObject):
            def do_handshake(self) -> None:
                finish(super().do_handshake, self)

        self.context.sslobject_class = Checked

    def _finish(self, handshake: Callable[[], None], connection: ssl.SSLObject) -> None:
        self.failure = None
        try:
            handshake()
        except ssl.SSLCertVerificationError as error:
            self.failure = error.verify_message
            raise
        der = connection.getpeercert(binary_form=True) or b""
        verifier = self.verifier
        if isinstance(verifier, Pinned) and not verifier.accepts_chain(der, _chain_of(connection)):
            self.failure = "its certificate is not the pinned one"
            raise ssl.SSLError(self.failure)
        self.spki = spki_of(der)
