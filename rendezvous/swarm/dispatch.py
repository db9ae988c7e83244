"""Gives what arrives for a topic to the part that deals with it.

A frame is handled in the task of the link that brought it, with no queue in between.
"""

from ..errors import LinkError
from ..gossip import codec
from ..gossip.messages import BroadcastMessage
from .direct import Direct
from .frames import Frame, FrameHandlers
from .inbox import Inbox
from .neighbors import Neighbors
from .overlay import Overlay
from .spreader import Spreader


class Dispatcher:
    def __init__(
        self,
        neighbors: Neighbors,
        overlay: Overlay,
        spreader: Spreader,
        inbox: Inbox,
        direct: Direct | None,
        handlers: FrameHandlers,
    ) -> None:
        self.handlers = {Frame.GOSSIP: self._on_gossip, **handlers}
        self._neighbors = neighbors
        self._overlay = overlay
        self._spreader = spreader
        self._inbox = inbox
        self._direct = direct

    def receive(self, peer: bytes, frame_type: int, body: bytes) -> None:
        """A type with no handler may be a later release's, and is ignored."""
        if (handler := self.handlers.get(frame_type)) is not None:
            handler(peer, body)

    def lost(self, peer: bytes, error: LinkError) -> None:
        if self._direct is not None:
            self._direct.lost(peer, str(error))
        self._overlay.lost(peer, error)

    def needs(self, peer: bytes) -> bool:
        return peer in self._neighbors.ids or (
            self._direct is not None and self._direct.needs(peer)
        )

    async def pace(self, peer: bytes) -> None:
        await self._inbox.let_readers_catch_up()
        await self._spreader.pace(peer)

    def _on_gossip(self, peer: bytes, body: bytes) -> None:
        if isinstance(message := codec.decode(body), BroadcastMessage):
            self._spreader.receive(peer, message)
        else:
            self._overlay.receive(peer, message)
