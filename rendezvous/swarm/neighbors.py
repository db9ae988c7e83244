"""Who a topic's neighbours are now, and the ways to them. Only the overlay changes that."""

from collections.abc import Callable
from random import Random

import trio

from ..gossip.hyparview import HyParView
from ..gossip.messages import PeerInfo
from ..gossip.settings import GossipConfig
from ..peers import Peer
from .carrier import Carrier, Outlet


class Neighbors:
    def __init__(
        self, carrier: Carrier, local_peer: Callable[[], Peer], config: GossipConfig, random: Random
    ) -> None:
        self.carrier = carrier
        self.local_peer = local_peer
        self.views = HyParView(carrier.to_info(local_peer()), config, random, trio.current_time())
        self.own_id = self.views.me.id
        self.ids = self.views.active.keys()
        """A live view."""

    def peer(self, id: bytes) -> Peer:
        return self.carrier.to_peer(PeerInfo(id, self.views.active[id]))

    def peers(self) -> list[Peer]:
        return [self.peer(id) for id in self.ids]

    def readers(self) -> list[bytes]:
        """The neighbours that take broadcasts."""
        admitted = self.carrier.admitted
        return [id for id in self.ids if id not in admitted or not admitted[id].is_onlooker]

    def outlets(self) -> list[Outlet]:
        admitted = self.carrier.admitted
        return [admitted[id].outlet for id in self.ids if id in admitted]

    def refresh_own_route(self) -> None:
        """Our addresses can change, and HyParView gives them out."""
        self.views.me = self.carrier.to_info(self.local_peer())
