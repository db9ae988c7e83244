"""Every exception of the package. Those that a caller can meet name the cause and the cure."""


class RendezvousError(Exception):
    """The base of all errors that this package raises."""


class ConfigError(RendezvousError, ValueError):
    """A setting or an argument is not acceptable."""


class StartupError(RendezvousError):
    """The machine would not let a node start: a port is taken, or a key file is damaged."""


class DirectoryInUseError(StartupError):
    pass


class ClosedError(RendezvousError):
    """The topic or node was used after its `async with` block ended."""


class MessageTooLargeError(RendezvousError, ValueError):
    """The payload is over the limit, so nothing was sent."""


class LaggedError(RendezvousError):
    """A reader of `Topic.messages` fell so far behind that it lost some. It may go on reading.

    Attributes:
        count: The number of messages that were dropped.
    """

    def __init__(self, count: int) -> None:
        super().__init__(
            f"{count} messages were dropped because they were not read in time; "
            "read faster, or raise Config.queues.inbox_events"
        )
        self.count = count


class UnreachableError(RendezvousError):
    """A message, request or stream for one member did not get through, or got no answer.

    The reasons are these:

    - `gone`: it has left, has crashed, or is not known.
    - `released`: it runs release 0.1.0.
    - `no_path`: neither side could dial the other.
    - `refused`: it was reached, but did not take this or dropped it.
    - `lost`: the link ended before the answer, so it may have acted.

    Attributes:
        peer: The member's id.
        reason: One of the words above.
    """

    def __init__(self, peer: bytes, reason: str, detail: str) -> None:
        super().__init__(peer, reason, detail)
        self.peer = peer
        self.reason = reason

    def __str__(self) -> str:
        return f"cannot reach {self.peer.hex()[:8]}: {self.args[2]}"


class ProtocolError(RendezvousError):
    """The peer's fault: it sent what the protocol does not allow. Never reaches a caller."""


class LinkError(RendezvousError):
    """A link could not be made, or has ended. Never reaches a caller."""


class ClockSkewError(LinkError):
    """A peer proved its key, but its clock is `offset` seconds ahead of ours."""

    def __init__(self, offset: float) -> None:
        side = "ahead of" if offset > 0 else "behind"
        super().__init__(f"its clock is {abs(offset):.0f} s {side} ours")
        self.offset = offset


class RefusedError(LinkError):
    """A peer linked with us, but one side did not accept the other's proof of the secret."""

    by_us = False


class UntrustedError(RefusedError):
    """One side does not trust the other's key, certificate or signature."""
