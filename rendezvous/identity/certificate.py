"""Self-signed P-256 certificates. Peers pin the public key, so nothing else in one matters."""

import datetime
import hashlib
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes, PublicKeyTypes

from .entries import hash_fingerprint

_PEM = serialization.Encoding.PEM
_PKCS8 = serialization.PrivateFormat.PKCS8
# Fixed dates do not depend on a clock that may be wrong. The end is RFC 5280's "no expiry".
_NOT_BEFORE = datetime.datetime(2000, 1, 1, tzinfo=datetime.UTC)
_NOT_AFTER = datetime.datetime(9999, 12, 31, 23, 59, 59, tzinfo=datetime.UTC)


def _spki(key: PublicKeyTypes) -> bytes:
    return key.public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    )


def spki_fingerprint(certificate_der: bytes) -> bytes:
    return hashlib.sha256(spki_of(certificate_der)).digest()


def spki_of(certificate_der: bytes) -> bytes:
    """A certificate's DER SubjectPublicKeyInfo. ValueError if it cannot be read."""
    try:
        key = x509.load_der_x509_certificate(certificate_der).public_key()
    except (UnsupportedAlgorithm, x509.InvalidVersion) as error:
        raise ValueError(str(error)) from error
    return _spki(key)


class TlsKey(NamedTuple):
    """The two things of a certificate that a pin may name."""

    spki: bytes
    """Its DER SubjectPublicKeyInfo."""
    certificate_hash: bytes

    @classmethod
    def of(cls, certificate_der: bytes) -> Self:
        """ValueError if the certificate cannot be read."""
        return cls(spki_of(certificate_der), hashlib.sha256(certificate_der).digest())

    @property
    def fingerprints(self) -> tuple[str, str]:
        """That of the SPKI, which `rendezvous id` prints, comes first."""
        return hash_fingerprint(self.spki), f"SHA256:{self.certificate_hash.hex()}"


@dataclass(frozen=True)
class Certificate:
    certificate: x509.Certificate
    key: PrivateKeyTypes = field(repr=False)
    issuers: tuple[x509.Certificate, ...] = ()

    @classmethod
    def generate(cls) -> Self:
        key = ec.generate_private_key(ec.SECP256R1())
        name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "rendezvous")])
        builder = x509.CertificateBuilder(
            name, name, key.public_key(), x509.random_serial_number(), _NOT_BEFORE, _NOT_AFTER
        )
        return cls(builder.sign(key, hashes.SHA256()), key)

    @classmethod
    def from_pem(cls, certificate: bytes, key: bytes) -> Self:
        """ValueError if either cannot be read, or if they do not belong together."""
        try:
            first, *issuers = x509.load_pem_x509_certificates(certificate)
            loaded = cls(first, serialization.load_pem_private_key(key, None), tuple(issuers))
        except (ValueError, TypeError, UnsupportedAlgorithm, x509.InvalidVersion) as error:
            raise ValueError("they are not a PEM certificate and an unencrypted PEM key") from error
        if _spki(loaded.certificate.public_key()) != _spki(loaded.key.public_key()):
            raise ValueError("the certificate is not for this key")
        return loaded

    @property
    def der(self) -> bytes:
        return self.certificate.public_bytes(serialization.Encoding.DER)

    @property
    def spki(self) -> bytes:
        return spki_fingerprint(self.der)

    def certificate_pem(self) -> bytes:
        return b"".join(each.public_bytes(_PEM) for each in (self.certificate, *self.issuers))

    def key_pem(self, password: bytes | None = None) -> bytes:
        encryption = (
            serialization.BestAvailableEncryption(password)
            if password
            else serialization.NoEncryption()
        )
        return self.key.private_bytes(_PEM, _PKCS8, encryption)
