"""Self-signed P-256 certificates. Peers pin the public key; only a hub's clients read more."""

import datetime
import hashlib
import ipaddress
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes, PublicKeyTypes
from cryptography.x509.oid import ExtendedKeyUsageOID

from .entries import hash_fingerprint

_PEM = serialization.Encoding.PEM
_PKCS8 = serialization.PrivateFormat.PKCS8
# Fixed dates do not depend on a clock that may be wrong. The end is RFC 5280's "no expiry".
_NOT_BEFORE = datetime.datetime(2000, 1, 1, tzinfo=datetime.UTC)
_NOT_AFTER = datetime.datetime(9999, 12, 31, 23, 59, 59, tzinfo=datetime.UTC)
_NODE = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "rendezvous")])
_HUB = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "rendezvous hub")])


def _issue(
    key: PrivateKeyTypes,
    subject: x509.Name,
    critical: Iterable[x509.ExtensionType],
    others: Iterable[x509.ExtensionType],
) -> x509.Certificate:
    """A certificate for `key`, signed by that same key in the node's name."""
    assert isinstance(key, ec.EllipticCurvePrivateKey)
    public, serial = key.public_key(), x509.random_serial_number()
    builder = x509.CertificateBuilder(_NODE, subject, public, serial, _NOT_BEFORE, _NOT_AFTER)
    for extension in critical:
        builder = builder.add_extension(extension, critical=True)
    # Strict verifiers, such as that of Python 3.13, insist on both identifiers.
    identifiers = (
        x509.SubjectKeyIdentifier.from_public_key(public),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(public),
    )
    for extension in (*identifiers, *others):
        builder = builder.add_extension(extension, critical=False)
    return builder.sign(key, hashes.SHA256())


def _authority(key: PrivateKeyTypes) -> x509.Certificate:
    usage = x509.KeyUsage(
        digital_signature=True,
        key_cert_sign=True,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    return _issue(key, _NODE, [x509.BasicConstraints(ca=True, path_length=0), usage], [])


def _general_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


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
        return cls(_authority(key), key)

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

    @property
    def is_generated(self) -> bool:
        """Whether a node made it, and not an operator."""
        own = self.certificate
        return (own.subject, own.issuer, own.not_valid_after_utc) == (_NODE, _NODE, _NOT_AFTER)

    @property
    def is_authority(self) -> bool:
        """Whether it can vouch for another. Those that release 0.1.0 made cannot."""
        values = (extension.value for extension in self.certificate.extensions)
        return any(isinstance(value, x509.BasicConstraints) and value.ca for value in values)

    def as_authority(self) -> Self:
        """A generated certificate's key and name, in one that can vouch for `for_hosts`."""
        return type(self)(_authority(self.key), self.key)

    def for_hosts(self, hosts: Iterable[str]) -> Self:
        """A server's certificate for the key of a generated one, which follows it in the chain."""
        names = x509.SubjectAlternativeName(map(_general_name, dict.fromkeys(hosts)))
        usage = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH])
        leaf = _issue(self.key, _HUB, [x509.BasicConstraints(False, None)], [names, usage])
        return type(self)(leaf, self.key, (self.certificate,))

    def certificate_pem(self) -> bytes:
        return b"".join(each.public_bytes(_PEM) for each in (self.certificate, *self.issuers))

    def key_pem(self, password: bytes | None = None) -> bytes:
        encryption = (
            serialization.BestAvailableEncryption(password)
            if password
            else serialization.NoEncryption()
        )
        return self.key.private_bytes(_PEM, _PKCS8, encryption)
