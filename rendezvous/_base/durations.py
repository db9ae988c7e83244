"""Durations, as numbers of seconds and as people write them."""

import functools
import logging
import re
from datetime import timedelta
from typing import TYPE_CHECKING

from ..errors import ConfigError

_SPELLINGS = {
    0.001: "ms msec msecs millisecond milliseconds",
    1: "s sec secs second seconds",
    60: "m min mins minute minutes",
    3600: "h hr hrs hour hours",
    86400: "d day days",
    604800: "w wk wks week weeks",
}
"""Months and years are left out, because they have no one length."""
_UNITS = {unit: seconds for seconds, units in _SPELLINGS.items() for unit in units.split()}
_DURATION_PART = r"(\d{1,12}(?:\.\d{1,12})?)\s*([a-z]+)\s*"

_log = logging.getLogger(__name__)

if TYPE_CHECKING:

    class Duration:
        """Tells a type checker that a field is given in any spelling, and is read as seconds."""

        def __get__(self, section: object, owner: object = None) -> float: ...

        def __set__(self, section: object, value: float | str | timedelta) -> None: ...

else:
    Duration = float


def parse_duration(text: str) -> float:
    """Seconds from `250ms`, `90s`, `1h30m`, `1 day`, `2w` or `0`, with an optional sign."""
    sign, body = (-1, text.strip()[1:]) if text.strip().startswith("-") else (1, text.strip())
    if (body := body.removeprefix("+")) == "0":
        return 0.0
    is_whole = re.fullmatch(f"(?:{_DURATION_PART})+", body.lower())
    parts = re.findall(_DURATION_PART, body.lower()) if is_whole else []
    if not parts or any(unit not in _UNITS for _, unit in parts):
        raise ConfigError(
            f"{text!r} is not a duration; write it like 250ms, 90s, 10m, 24h, 30d or 2w"
        )
    if re.match(r"[\d.]+\s*M(?![A-Za-z])", body):  # In `1H30M` nobody means months.
        _warn_of_months(text)
    return sign * sum(float(number) * _UNITS[unit] for number, unit in parts)


@functools.lru_cache(maxsize=16)  # A file is read several times, and one warning is enough.
def _warn_of_months(text: str) -> None:
    _log.warning("the M in %r means minutes; write m for those, or 30d for a month", text)
