"""Which check a remote that we dial must pass. There is no choice that skips it."""

import enum
import ssl
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import trio

from ..errors import UntrustedError
from .certificate import spki_of
from .entries import fingerprints_of, hash_fingerprint

_TIMEOUT_SECONDS = 10.0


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


@dataclass(frozen=True)
class VerifiedServer:
    stream: trio.SSLStream[trio.SocketStream]
    spki: bytes
    """DER."""
    verifier: Pinned | Authorities


async def open_verified_stream(
    host: str, port: int, known: Collection[str] | None, ca_file: Path | None = None
) -> VerifiedServer:
    """Connect to an X.509 server. OSError if it is not reached, UntrustedError if it fails."""
    verifier = choose_verifier(Credential.X509, known)
    if isinstance(verifier, Pinned):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    else:
        context = ssl.create_default_context(cafile=ca_file)
    with trio.move_on_after(_TIMEOUT_SECONDS):
        stream = trio.SSLStream(
            await trio.open_tcp_stream(host, port), context, server_hostname=host
        )
        try:
            return await _verify(stream, host, verifier)
        except BaseException:
            await trio.aclose_forcefully(stream)
            raise
    raise TimeoutError(f"{host} did not answer")


async def _verify(
    stream: trio.SSLStream[trio.SocketStream], host: str, verifier: Pinned | Authorities
) -> VerifiedServer:
    try:
        await stream.do_handshake()
    except trio.BrokenResourceError as error:
        if isinstance(cause := error.__cause__, ssl.SSLCertVerificationError):
            raise UntrustedError(f"{host} is not verified: {cause.verify_message}") from None
        raise ConnectionError(f"TLS with {host} failed") from error
    der = stream.getpeercert(binary_form=True) or b""
    if isinstance(verifier, Pinned) and not verifier.accepts_certificate(der):
        raise UntrustedError(f"the certificate of {host} is not the pinned one")
    return VerifiedServer(stream, spki_of(der), verifier)
