"""A certificate authority for tests."""

import datetime

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

from rendezvous.identity import Certificate


def issue(name, authority=None):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    issuer, signer = (authority.certificate.subject, authority.key) if authority else (subject, key)
    day = datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(issuer, subject, key.public_key(), 1, now - day, now + day)
    for extension, critical in (
        (x509.BasicConstraints(authority is None, None), True),
        (x509.KeyUsage(True, *[False] * 4, authority is None, *[False] * 3), True),
        (x509.SubjectAlternativeName([x509.DNSName(name)]), False),
        (x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False),
        (x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False),
    ):
        builder = builder.add_extension(extension, critical)
    return Certificate(builder.sign(signer, hashes.SHA256()), key)


AUTHORITY = issue("authority.test")


def certificate_files(certificate, folder):
    files = {"tls_certificate": folder / "tls.crt", "tls_key": folder / "tls.key"}
    files["tls_certificate"].write_bytes(certificate.certificate_pem())
    files["tls_key"].write_bytes(certificate.key_pem())
    return files
