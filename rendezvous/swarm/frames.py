"""The swarm's frame types. Each side numbers its own topics; such a number is a channel.

A frame is its type, the sender's channel and a body. The switchboard handles the types below 0x20,
which belong to no open channel. Every other type has a row in its topic's table of handlers.
"""

import enum
from collections.abc import Callable, Mapping

CHANNEL_BYTES = 4
HEADER_BYTES = 1 + CHANNEL_BYTES


class Frame(enum.IntEnum):
    ADMIT = 0x10
    """The sender's channel, and its proof of a topic's secret."""
    ACCEPT = 0x11
    """The same in reply."""
    REFUSE = 0x12
    """Names the receiver's channel. A further byte 01 means that the secret was right."""
    LEAVE = 0x13
    QUESTION = 0x14
    """Which of our other topics do you hold? This and its answer have no channel."""
    ANSWER = 0x15
    GOSSIP = 0x20
    ANNOUNCE = 0x21
    SUCCESSIONS = 0x22
    SYNC = 0x23
    NOTES = 0x24
    WANT = 0x25
    STOP = 0x26
    PIECE = 0x27
    JUMP = 0x28
    FORGOT = 0x29
    MEMBERS = 0x2A
    COMPARE = 0x2B
    ROLL = 0x2C
    CALL = 0x2D
    DIRECT = 0x2E

    def header(self, channel: int) -> bytes:
        return bytes([self]) + channel.to_bytes(CHANNEL_BYTES)


FrameHandlers = Mapping[int, Callable[[bytes, bytes], None]]
"""By frame type. A handler takes the sender's key and the body, and may raise `ProtocolError`."""
