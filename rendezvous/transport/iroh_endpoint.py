"""A node's iroh endpoint: QUIC with hole punching and relays, under the node's own key."""

import hashlib
import ipaddress
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

import trio

from .._base.ed25519 import KeyPair, is_public_key
from ..errors import ConfigError, LinkError, StartupError
from ..identity.certificate import TlsKey
from ..peers import Address, IrohRoute, Peer, is_relay_url
from .framing import CHUNK_BYTES, StreamWire
from .iroh_bridge import link_errors, load
from .iroh_relay import RelayWatch
from .wire import WirePath

LINK_ALPN = b"rendezvous/1"

_MAX_ACCEPTS = 128
_ACCEPT_SECONDS = 10.0
_CLOSE_SECONDS = 0.25
_LOCAL_NETWORKS = [
    ipaddress.ip_network(network)
    for network in (
        "127.0.0.0/8",
        "10.0.0.0/8",
        "172.16.0.0/12",
        "192.168.0.0/16",
        "169.254.0.0/16",
        "::1",
        "fc00::/7",
        "fe80::/10",
    )
]

Connection = Any
"""The binding's. It is loaded only on demand, so its types cannot be named here."""


def path_of(connection: Connection) -> WirePath:
    for path in connection.paths():
        if path.is_selected and path.is_relay:
            return WirePath("iroh", "relayed", path.remote_addr)
        if path.is_selected:
            ip = ipaddress.ip_address(path.remote_addr.rpartition(":")[0].strip("[]"))
            is_local = any(ip in network for network in _LOCAL_NETWORKS)
            return WirePath("iroh", "direct" if is_local else "punched", path.remote_addr)
    return WirePath("iroh", "relayed", "")


class IrohWire(StreamWire):
    """One bidirectional stream, which carries just what a TLS connection would."""

    def __init__(self, connection: Connection, own_id: bytes, *, dialled: bool) -> None:
        super().__init__()
        ends = (own_id, connection.remote_id().to_bytes())
        self.binding = hashlib.sha256(b"iroh" + b"".join(ends if dialled else ends[::-1])).digest()
        self.tls_key: TlsKey | None = None
        self._connection = connection
        self._dialled = dialled
        self._sender: Any = None
        self._receiver: Any = None

    async def secure(self, spki: bytes | None = None) -> None:
        """QUIC has already proved the key that was dialled, so there is nothing to pin."""
        with link_errors():
            connection = self._connection
            stream = await (connection.open_bi() if self._dialled else connection.accept_bi())
        self._sender, self._receiver = stream.send(), stream.recv()

    def path(self) -> WirePath:
        return path_of(self._connection)

    def close(self) -> None:
        self._connection.close(0, b"")
        self._discard()

    async def _write(self, data: bytes) -> None:
        with link_errors():
            await self._sender.write_all(data)

    async def _read(self) -> None:
        with link_errors():
            data = await self._receiver.read(CHUNK_BYTES)
        if not data:
            raise LinkError("the connection closed")
        self.received_bytes += len(data)
        self.add(data)


class IrohEndpoint:
    def __init__(self, endpoint: Any, own_id: bytes, relay: str | None, *, is_public: bool) -> None:
        self.bound = [Address.parse(text) for text in endpoint.bound_sockets()]
        self.relay_watch = RelayWatch(endpoint.online, relay) if relay or is_public else None
        self._endpoint = endpoint
        self._own_id = own_id
        self._relay = relay
        self._is_public = is_public
        self._handlers: dict[bytes, Callable[[Connection], None]] = {}
        self._external: Address | None = None

    def listen(self, alpn: bytes, handler: Callable[[Connection], None]) -> None:
        self._handlers[alpn] = handler
        self._endpoint.set_alpns(list(self._handlers))

    def wire_for(self, connection: Connection) -> IrohWire:
        return IrohWire(connection, self._own_id, dialled=False)

    async def dial_wire(self, peer: Peer) -> IrohWire:
        return IrohWire(await self.connect(peer, LINK_ALPN), self._own_id, dialled=True)

    async def connect(self, peer: Peer, alpn: bytes) -> Connection:
        iroh, route = load(), peer.iroh or IrohRoute()
        # A private network has no address lookup, but most likely has just the one relay.
        relay = route.relay or (None if self._is_public else self._relay)
        if not is_public_key(peer.id) or not (route.addrs or relay or self._is_public):
            raise LinkError("no address is known for it; give both sides one --relay")
        with link_errors():
            id = iroh.EndpointId.from_bytes(bytes(peer.id))
            address = iroh.EndpointAddr(id, relay, list(map(str, route.addrs)))
            return await self._endpoint.connect(address, alpn)

    def relay(self) -> str | None:
        url = self._relay or self._endpoint.addr().relay_url()
        return url if is_relay_url(url) else None

    def discovered_addrs(self) -> list[Address]:
        found = []
        for text in self._endpoint.addr().direct_addresses():
            with suppress(ConfigError):  # One with an IPv6 scope means nothing to others.
                found.append(Address.parse(text))
        return found

    async def set_external(self, address: Address) -> None:
        """Offer this address in hole punching. A relay without TLS cannot tell iroh of it."""
        if address != self._external:
            with suppress(LinkError), link_errors():
                if self._external is not None:
                    await self._endpoint.remove_external_addr(str(self._external))
                await self._endpoint.add_external_addr(str(address))
            self._external = address

    async def accept_forever(self) -> None:
        limiter = trio.CapacityLimiter(_MAX_ACCEPTS)
        async with trio.open_nursery() as nursery:
            while (incoming := await self._endpoint.accept_next()) is not None:
                if limiter.available_tokens:
                    nursery.start_soon(self._accept, incoming, limiter)

    async def _accept(self, incoming: Any, limiter: trio.CapacityLimiter) -> None:
        async with limiter:
            with trio.move_on_after(_ACCEPT_SECONDS), suppress(LinkError), link_errors():
                connection = await (await incoming.accept()).connect()
                self._handlers[connection.alpn()](connection)


@asynccontextmanager
async def open_iroh(
    keys: KeyPair, host: str, relay: str | None, *, is_public: bool
) -> AsyncIterator[IrohEndpoint]:
    """`host` is the IP address to bind, or empty for all. Only a public one uses n0's services."""
    iroh = load()
    try:
        endpoint = await _bind(keys, host, relay, is_public, confine=True)
    except iroh.IrohError:
        try:  # The machine may have no IPv6.
            endpoint = await _bind(keys, host, relay, is_public, confine=False)
        except iroh.IrohError as error:
            raise StartupError(
                f"cannot start iroh: {error.message()}; check --listen and --relay"
            ) from None
    try:
        yield IrohEndpoint(endpoint, keys.public, relay, is_public=is_public)
    finally:
        with trio.move_on_after(_CLOSE_SECONDS, shield=True), suppress(iroh.IrohError):
            await endpoint.close()


async def _bind(
    keys: KeyPair, host: str, relay: str | None, is_public: bool, *, confine: bool
) -> Any:
    iroh = load()
    builder = iroh.EndpointBuilder()
    if is_public:
        builder.apply_n0()
    else:
        builder.apply_minimal()
        builder.relay_mode(iroh.RelayMode.disabled())
    if relay is not None:
        builder.relay_mode(iroh.RelayMode.custom_from_urls([relay]))
    builder.secret_key(keys.seed)
    if host not in ("", "::"):
        builder.bind_addr(str(Address(host, 0)))
        if confine:  # It always opens a socket of the other family too, by default on every host.
            builder.bind_addr("127.0.0.1:0" if ":" in host else "[::1]:0")
    return await builder.bind()
