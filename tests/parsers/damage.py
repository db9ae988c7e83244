"""Seeded damage to a sample: to its bytes, or to one value inside it."""

import copy
import datetime
import math

_VALUES = (
    *(None, True, 0, -1, 1, 255, 2**31, 2**63 - 1, 2**63, 2**64 - 1, -(2**63), 10**400),
    *(0.5, 1e308, math.inf, math.nan, datetime.date(2000, 1, 1)),
    *("", "a", "\0", "\u0661", "\ud800", "~x", "1s", "a" * 5000),
    *(b"", b"\0", bytes(6), bytes(20), bytes(32), b"\xff" * 32, bytes(5000)),
    *([], [[]], [1], ["a"], [b""], [{}], {}, {"a": 1}, {b"a": 1}),
)


def damage_bytes(data, random):
    for _ in range(random.randint(1, 3)):
        at = random.randint(0, len(data))
        end = at + random.choice((0, 1, 1, 1, 4, len(data)))
        data = data[:at] + random.choice((b"", b"\0", b"\xff", random.randbytes(1))) + data[end:]
    return data


def _places(item):
    keys = item if isinstance(item, dict) else range(len(item)) if isinstance(item, list) else ()
    for key in keys:
        yield item, key
        yield from _places(item[key])


def damage_value(data, notation, random):
    """Still well formed, so that it gets past the library and into our own checks."""
    while True:
        item = notation.loads(data)
        holder, key = random.choice(list(_places(item)))
        if random.random() < 0.1:
            del holder[key]
        else:
            holder[key] = copy.deepcopy(random.choice(_VALUES))
        try:
            return notation.dumps(item)
        except (TypeError, ValueError, OverflowError, KeyError):  # The notation has no such value.
            continue


def damaged(decoder, random):
    sample = random.choice(decoder.samples)
    if decoder.notation and random.random() < 0.7:
        return damage_value(sample, decoder.notation, random)
    return damage_bytes(sample, random)
