"""The addresses that a node gives out as its own.

A record has room for four. A node that listens everywhere picks those with the most evidence: the
sources of its default routes and of its routes to known hosts, then what the DHT sees, and then its
other adapters. It gives them out in that order, but with loopback and link-local ones last.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NoReturn

import trio

from .config import Config
from .dht import Dht, families
from .environment import Network
from .peers import (
    MAX_ADDRESSES,
    MAX_IROH_ADDRESSES,
    Address,
    IrohRoute,
    Peer,
    Reach,
    is_ip,
    is_link_local,
    reach,
)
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
        self._landmarks = [*_THE_INTERNET, *[a for a in known if is_ip(a.host)][:8]]
        self._adapters: list[str] = []
        self._routed: list[str] = []
        self._fresh_until = -math.inf

    def __call__(self) -> tuple[Address, ...]:
        if self._given:
            return self._given
        # Behind NAT these are dialable only if the port is forwarded, which we cannot know.
        seen = self._dht.external_hosts
        routed = self._routed_hosts()
        while len({*routed, *seen}) > MAX_ADDRESSES:
            routed = routed[:-1]
        chosen = list(dict.fromkeys((*routed, *seen, *self._adapters)))[:MAX_ADDRESSES]
        hosts = sorted(chosen or ["127.0.0.1"], key=_narrowness)
        return tuple(Address(host, self._bound.port) for host in hosts)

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
            for host in self._dht.external_hosts:
                for address in endpoint.bound if host not in self._routed_hosts() else ():
                    if address.family == Address(host, 0).family:
                        await endpoint.set_external(Address(host, address.port))
            await trio.sleep(pause := min(2 * pause, _FRESH_SECONDS))

    def _routed_hosts(self) -> list[str]:
        if reach(self._bound.host) is not Reach.NOWHERE:
            return [self._bound.host]
        if (now := trio.current_time()) >= self._fresh_until or not self._routed:
            self._fresh_until = now + _FRESH_SECONDS
            self._survey()
        return self._routed

    def _survey(self) -> None:
        contacts = {contact.address.family: contact.address for contact in self._dht.contacts()}
        landmarks = (a for a in (*self._landmarks, *contacts.values()) if self._listens_in(a.host))
        self._routed = self._usable(map(self._network.source_host, landmarks))
        adapters = self._lan_hosts
        # Where a route leads off the machine, other adapters are mostly bridges to containers.
        if not adapters and all(map(_narrowness, self._routed)):
            adapters = self._network.adapter_hosts()
        outward = (host for host in self._usable(adapters) if reach(host) is not Reach.MACHINE)
        self._adapters = sorted(outward, key=_narrowness)

    def _listens_in(self, host: str) -> bool:
        return Address(host, 0).family in families(self._bound)

    def _usable(self, hosts: Iterable[str | None]) -> list[str]:
        """A link-local IPv6 address is left out, since nobody can dial it without its interface."""
        ips = (host for host in dict.fromkeys(hosts) if host and is_ip(host) and reach(host))
        return [ip for ip in ips if self._listens_in(ip) and not (":" in ip and is_link_local(ip))]


def _narrowness(host: str) -> int:
    """Zero for an ordinary address, and more for the kinds that go last."""
    if is_link_local(host):
        return 2
    return 1 if reach(host) is Reach.MACHINE else 0
