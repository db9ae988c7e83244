"""Per-minute records: how members leave their addresses on a DHT for each other."""

from ._keys import DefaultSecretRotation, SecretRotation
from ._record import MAX_PAYLOAD_BYTES, Record, RecordContent
from ._store import Fetched, Published, RecordStore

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
