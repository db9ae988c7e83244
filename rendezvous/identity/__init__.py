"""Who we are and whom we trust: keys, certificates, the trust store and its rules."""

from .certificate import Certificate, spki_fingerprint
from .entries import PeerEntry, TrustState, TrustStore
from .keystore import Identity, open_identity
from .settings import Applicant, TrustConfig

__all__ = [
    "Applicant",
    "Certificate",
    "Identity",
    "PeerEntry",
    "TrustConfig",
    "TrustState",
    "TrustStore",
    "open_identity",
    "spki_fingerprint",
]
