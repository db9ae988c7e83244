"""Durations, as numbers of seconds and as people write them."""

import re
from datetime import timedelta
from typing import TYPE_CHECKING

from ..errors import ConfigError

_UNITS = {"ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_DURATION_PART = r"(\d{1,12}(?:\.\d{1,12})?)\s*(ms|s|min|m|h|d)\s*"

if TYPE_CHECKING:

    class Duration:
        """Tells a type checker that a field is given in any spelling, and is read as seconds."""

        def __get__(self, section: object, owner: object = None) -> float: ...

        def __set__(self, section: object, value: float | str | timedelta) -> None: ...

else:
    Duration = float


def parse_duration(text: str) -> float:
    """Seconds from `250ms`, `90s`, `10m`, `1h30m` or `7d`, with an optional sign."""
    sign, body = (-1, text.strip()[1:]) if text.strip().startswith("-") else (1, text.strip())
    body = body.removeprefix("+").lower()
    if not re.fullmatch(f"(?:{_DURATION_PART})+", body):
        raise ConfigError(f"{text!r} is not a duration; write it like 250ms, 90s, 10m or 24h")
    return sign * sum(float(n) * _UNITS[unit] for n, unit in re.findall(_DURATION_PART, body))
