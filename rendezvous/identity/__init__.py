"""A node's Ed25519 key and TLS certificate, made fresh or kept in its data directory."""

from .certificate import Certificate, spki_fingerprint
from .keystore import Identity, open_identity

__all__ = ["Certificate", "Identity", "open_identity", "spki_fingerprint"]
