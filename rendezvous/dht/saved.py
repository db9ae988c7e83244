"""The contacts file, which lets a node start when every router is down.

It is a cache: one that is missing, damaged or from another network is passed over.
"""

import json
import logging
from collections.abc import Iterable, Sequence
from pathlib import Path

from .._base.files import write_atomically
from ..peers import Address, is_ip

_VERSION = 1
MAX_SAVED = 64
_MAX_FILE_BYTES = 1 << 16

_log = logging.getLogger(__name__)


def load_contacts(path: Path, routers: Sequence[Address]) -> list[Address]:
    try:
        with path.open("rb") as file:
            document = json.loads(file.read(_MAX_FILE_BYTES))
        # A private node must never dial what a public run, or another network, left behind.
        same_network = set(document["routers"]) & set(map(str, routers)) or not (
            routers or document["routers"]
        )
        if document["version"] != _VERSION or not same_network:
            return []
        saved = [Address.parse(text) for text in document["contacts"][:MAX_SAVED]]
    except FileNotFoundError:
        return []
    except (OSError, ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        _log.warning("ignoring the saved DHT contacts in %s: %r", path, error)
        return []
    return [address for address in saved if is_ip(address.host)]


def save_contacts(path: Path, routers: Sequence[Address], contacts: Iterable[Address]) -> None:
    document = {
        "version": _VERSION,
        "routers": list(map(str, routers)),
        "contacts": list(map(str, contacts)),
    }
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_atomically(path, json.dumps(document, indent=1).encode())
    except OSError as error:
        _log.warning("could not save the DHT contacts to %s: %s", path, error.strerror)
