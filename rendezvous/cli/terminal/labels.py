"""What a chat calls each member, so that none can pass for another."""

from collections import OrderedDict

from ...identity.names import skeleton
from ..output import short

_MAX_NAMES = 4096
_COLOURS = (
    *("ansigreen", "ansiblue", "ansimagenta", "ansicyan", "ansiyellow", "ansired"),
    *("ansibrightblue", "ansibrightmagenta"),
)
"""The terminal's own, which suit its background."""


class Labels:
    def __init__(self) -> None:
        self._owners = OrderedDict[str, bytes | None]()
        """Who has had each look of name, even if they have left. None means several."""

    def of(self, id: bytes, name: str | None) -> str:
        """A name, with the start of the id if it looks like another. No name holds a #."""
        if name is None:
            return f"#{short(id)}" if id else "?"
        look = skeleton(name)
        if self._owners.setdefault(look, id) != id:
            self._owners[look] = None
        self._owners.move_to_end(look)
        if len(self._owners) > _MAX_NAMES:
            self._owners.popitem(last=False)
        # Its victim may be somebody whom the reader knows, but who has not been here yet.
        passes_for_ascii = look.isascii() and not name.isascii()
        return f"{name}#{short(id)}" if self._owners[look] is None or passes_for_ascii else name


def colour(id: bytes) -> str:
    return _COLOURS[int.from_bytes(id[:4]) % len(_COLOURS)]
