"""Makes a `Message` quickly. Both ends do so for every message, and it is most of their work.

A frozen dataclass sets each field by a call, which takes five times as long as filling a plain
object of the same layout and then changing its class.
"""

from typing import Any

from ..events import Message
from ..peers import Id
from .stamps import message_id


class _Unfrozen:
    __slots__ = Message.__slots__


def make_message(
    topic_hash: bytes, author: Id, stamp: int, payload: bytes, catch_up: bool = False
) -> Message:
    message: Any = _Unfrozen()
    message.payload = payload
    message.author = author
    message.id = Id(message_id(topic_hash, author, stamp, payload))
    message.stamp = stamp
    message.catch_up = catch_up
    message.name = None
    message.direct = False
    message.__class__ = Message
    return message  # type: ignore[no-any-return]
