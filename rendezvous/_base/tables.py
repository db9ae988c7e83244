"""Keeps a table within its bound."""

from typing import Any


def drop_oldest(table: dict[Any, Any], limit: int) -> None:
    """Remove the keys that were inserted first, until at most `limit` are left."""
    while len(table) > limit:
        del table[next(iter(table))]
