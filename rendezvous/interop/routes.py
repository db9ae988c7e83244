"""The addresses of a peer, as iroh-gossip passes them on."""

from ..errors import ProtocolError
from ..gossip import codec
from ..peers import MAX_IROH_ADDRESSES, Address, IrohRoute, is_relay_url, reach


def encode_route(route: IrohRoute) -> bytes:
    """iroh-gossip's peer data: an optional relay URL, then a sorted set of socket addresses."""
    url = (route.relay or "").encode()
    packed = sorted((address.pack() for address in route.addrs), key=lambda item: (len(item), item))
    addrs = (bytes([len(p) == 18]) + p[:-2] + codec.varint(int.from_bytes(p[-2:])) for p in packed)
    relay = b"\1" + codec.varint(len(url)) + url if url else b"\0"
    return relay + codec.varint(len(packed)) + b"".join(addrs)


def decode_route(data: bytes) -> IrohRoute:
    reader, addrs = codec.Reader(data), []
    try:
        url = reader.take(reader.number(0xFFFF)).decode(errors="replace") if reader.flag() else None
        for _ in range(reader.number(0xFFFF)):
            host = reader.take(16 if reader.flag() else 4)
            addrs.append(Address.unpack(host + reader.number(0xFFFF).to_bytes(2)))
    except ProtocolError:  # Empty means no addresses, and Rust relays bad data as it is.
        return IrohRoute()
    usable = tuple(address for address in addrs if address.port and reach(address.host))
    return IrohRoute(usable[: 2 * MAX_IROH_ADDRESSES], url if is_relay_url(url) else None)
