"""The contacts file, which lets a node start when every router is down.

It is a cache: one that is missing, damaged or from another network is passed over.
"""

import json
import logging
import socket
from collections.abc import Iterable, Sequence
from pathlib import Path

from .._base.files import write_atomically
from ..peers import Address, is_ip

_VERSION = 1
_MAX_SAVED = 64
"""Of each address family."""
_MAX_FILE_BYTES = 1 << 16

_log = logging.getLogger(__name__)


class SavedContacts:
    """The addresses to call beside the routers. Without a path they last as long as the node."""

    def __init__(self, path: Path | None, routers: Sequence[Address]) -> None:
        self._path = path
        self._routers = routers
        self._addresses = load_contacts(path, routers) if path else []

    def of(self, family: socket.AddressFamily) -> list[Address]:
        return [address for address in self._addresses if address.family == family]

    def update(self, family: socket.AddressFamily, contacts: list[Address]) -> None:
        known = list(dict.fromkeys(contacts + self.of(family)))[:_MAX_SAVED]
        if set(known) != set(self.of(family)):
            others = [address for address in self._addresses if address.family != family]
            # IPv4 goes first, because release 0.1.0 reads only the first 64.
            self._addresses = sorted(known + others, key=lambda address: address.family)
            if self._path is not None:
                save_contacts(self._path, self._routers, self._addresses)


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
        saved = [Address.parse(text) for text in document["contacts"][: 2 * _MAX_SAVED]]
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
