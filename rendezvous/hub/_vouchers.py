"""Stand-ins for a token in a URL, since a browser's `EventSource` cannot send a header.

A voucher opens one stream of one topic, once and soon. So one that reaches a log is worthless.
"""

import secrets
from collections import OrderedDict

import trio

from .._base.tables import drop_oldest

_LIFE_SECONDS = 30.0
_MAX_VOUCHERS = 8192
"""More than one address can ask for in a voucher's life, at the default rate."""


class Vouchers:
    def __init__(self) -> None:
        self._unspent: OrderedDict[tuple[str, str], tuple[str, float]] = OrderedDict()

    def issue(self, token: str, topic: str) -> str:
        voucher = secrets.token_urlsafe(24)
        self._unspent[voucher, topic] = token, trio.current_time() + _LIFE_SECONDS
        drop_oldest(self._unspent, _MAX_VOUCHERS)
        return voucher

    def spend(self, voucher: str, topic: str) -> str | None:
        """The token that it stands for, which may have been revoked since."""
        token, expires_at = self._unspent.pop((voucher, topic), (None, 0.0))
        return token if trio.current_time() < expires_at else None
