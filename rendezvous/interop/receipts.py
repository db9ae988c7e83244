"""Which of our latest envelopes a neighbour is known to have read.

A pong proves only that a neighbour has read what was sent to it, and a lazy or a new neighbour was
sent no payloads. So each envelope is kept with its recipients, for as long as it could be resent.
"""

from collections import OrderedDict
from collections.abc import Collection

_MAX_ENVELOPES = 4096


class Receipts:
    def __init__(self, retention: float) -> None:
        self._retention = retention
        self._unread: OrderedDict[bytes, tuple[float, Collection[bytes]]] = OrderedDict()

    def sent(self, id: bytes, recipients: Collection[bytes], now: float) -> None:
        self._unread[id] = (now, recipients)
        while len(self._unread) > _MAX_ENVELOPES:
            self._unread.popitem(last=False)

    def outstanding(self, now: float) -> dict[bytes, Collection[bytes]]:
        while self._unread and next(iter(self._unread.values()))[0] < now - self._retention:
            self._unread.popitem(last=False)
        return {id: recipients for id, (_, recipients) in self._unread.items()}

    def read(self, id: bytes) -> None:
        self._unread.pop(id, None)
