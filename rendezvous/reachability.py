"""The addresses that a node gives out as its own."""

import math
from collections.abc import Sequence
from typing import NoReturn

import trio

from .config import Config
from .dht import Dht
from .environment import Network
from .peers import MAX_ADDRESSES, MAX_IROH_ADDRESSES, Address, IrohRoute, Peer, Reach, is_ip, reach
from .transport.iroh_endpoint import IrohEndpoint

_FRESH_SECONDS = 5.0
_FIRST_PAUSE_SECONDS = 0.05
_THE_INTERNET = (Address("192.0.2.1", 9), Address("2001:db8::1", 9))
"""Documentation addresses that select the default routes. Nothing is sent to them."""


class OwnAddresses:
    def __init__(
        self,
        bound: Address,
        config: Config,
        dht: Dht,
        network: Network,
        lan_hosts: Sequence[str] = (),
    ) -> None:
        self._bound = bound
        self._dht = dht
        self._network = network
        self._lan_hosts = lan_hosts
        self._given = tuple(map(Address.parse, config.advertise))
        known = [Address.parse(router) for router in config.dht_routers or ()]
        known += [address for text in config.peers for address in Peer.parse(text).addrs]
        self._landmarks = [address for address in known if is_ip(address.host)][:8]
        if config.dht_routers is None:
            self._landmarks += _THE_INTERNET
        self._local: list[str] = []
        self._fresh_until = -math.inf

    def __call__(self) -> tuple[Address, ...]:
        if self._given:
            return self._given
        hosts = self._local_hosts()
        # Behind NAT this is dialable only if the port is forwarded, which we cannot know.
        if (external := self._dht.external_host) is not None:
            hosts = [*hosts[: MAX_ADDRESSES - 1], external]
        unique = dict.fromkeys(hosts or ["127.0.0.1"])
        return tuple(Address(host, self._bound.port) for host in unique)[:MAX_ADDRESSES]

    def of_iroh(self, endpoint: IrohEndpoint) -> IrohRoute:
        """Its ports on our hosts, and any public address that iroh has found for itself."""
        ports = {address.family: address.port for address in endpoint.bound}
        hosts = (Address(address.host, 0) for address in self())
        ours = [Address(a.host, ports[a.family]) for a in hosts if a.family in ports]
        found = [a for a in endpoint.discovered_addrs() if reach(a.host) is Reach.WORLD]
        addrs = tuple(dict.fromkeys((*ours[:1], *found, *reversed(ours))))
        return IrohRoute(addrs[:MAX_IROH_ADDRESSES], endpoint.relay())

    async def tell_iroh_forever(self, endpoint: IrohEndpoint) -> NoReturn:
        """Most NATs keep a port's number, so the DHT's view of us is a fair guess for a punch."""
        pause = _FIRST_PAUSE_SECONDS
        while True:
            host = self._dht.external_host
            for address in endpoint.bound if host and host not in self._local_hosts() else ():
                if host and address.family == Address(host, 0).family:
                    await endpoint.set_external(Address(host, address.port))
            await trio.sleep(pause := min(2 * pause, _FRESH_SECONDS))

    def _local_hosts(self) -> list[str]:
        if reach(self._bound.host) is not Reach.NOWHERE:
            return [self._bound.host]
        if (now := trio.current_time()) >= self._fresh_until or not self._local:
            self._fresh_until = now + _FRESH_SECONDS
            landmarks = self._landmarks + [c.address for c in self._dht.contacts()[:1]]
            usable = (a for a in landmarks if self._bound.host == "::" or ":" not in a.host)
            sources = (self._network.source_host(address) for address in usable)
            self._local = [
                host for host in dict.fromkeys((*sources, *self._lan_hosts)) if host and is_ip(host)
            ]
        return self._local
