"""What a DHT server keeps for others, and the tokens that let them write."""

import functools
import hashlib
import hmac
from collections import OrderedDict
from typing import Generic, TypeVar

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")

_TOKEN_BYTES = 8
_TOKEN_PERIOD_SECONDS = 300


class Expiring(Generic[_Key, _Value]):
    """A table with a capacity and a lifetime. The entry written longest ago goes first."""

    def __init__(self, capacity: int, lifetime: float) -> None:
        self._capacity = capacity
        self._lifetime = lifetime
        self._entries: OrderedDict[_Key, tuple[float, _Value]] = OrderedDict()

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, key: _Key, now: float) -> _Value | None:
        entry = self._entries.get(key)
        return entry[1] if entry is not None and entry[0] > now else None

    def keys(self, now: float) -> list[_Key]:
        self.expire(now)
        return list(self._entries)

    def put(self, key: _Key, value: _Value, now: float) -> None:
        self._entries[key] = (now + self._lifetime, value)
        self._entries.move_to_end(key)
        self.expire(now)

    def expire(self, now: float) -> None:
        entries = self._entries
        while entries and (len(entries) > self._capacity or next(iter(entries.values()))[0] <= now):
            entries.popitem(last=False)


@functools.lru_cache(maxsize=256)
def _token(secret: bytes, period: float, host: str) -> bytes:
    subject = f"{period:.0f} {host}".encode()
    return hashlib.blake2s(subject, key=secret, digest_size=_TOKEN_BYTES).digest()


class Tokens:
    """A token shows that a writer can receive at its IP address. It lasts 5 to 10 minutes."""

    def __init__(self, secret: bytes) -> None:
        self._secret = secret

    def issue(self, host: str, now: float) -> bytes:
        return _token(self._secret, now // _TOKEN_PERIOD_SECONDS, host)

    def accepts(self, token: bytes, host: str, now: float) -> bool:
        return any(
            hmac.compare_digest(token, self.issue(host, moment))
            for moment in (now, now - _TOKEN_PERIOD_SECONDS)
        )
