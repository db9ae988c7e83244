"""Per-minute records: how members leave their addresses on a DHT for each other."""

from ._store import Fetched, Published, RecordStore
from ._store import ReplacingStore as ReplacingStore
from .keys import DefaultSecretRotation, SecretRotation
from .record import MAX_PAYLOAD_BYTES, Record, RecordContent

__all__ = [
    "MAX_PAYLOAD_BYTES",
    "DefaultSecretRotation",
    "Fetched",
    "Published",
    "Record",
    "RecordContent",
    "RecordStore",
    "SecretRotation",
]
