"""Who a peer is, and where it can be reached."""

import enum
import functools
import ipaddress
import re
import socket
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeGuard

from .errors import ConfigError, ProtocolError

ID_BYTES = 32
SPKI_BYTES = 32
MAX_ADDRESSES = 4
MAX_IROH_ADDRESSES = 3
MAX_RELAY_BYTES = 64
"""With these, the fullest route and payload still fit a record."""

_RELAY = re.compile(r"https?://[\w.:\[\]-]+(/[\w./-]*)?", re.ASCII)
_HOST_NAME = re.compile(r"(?=.{1,253}$)([\w-]{1,63}\.)*[\w-]{1,63}\.?")


class Id(bytes):
    """A peer's Ed25519 public key or a message's id: bytes that print as lower-case hex."""

    __slots__ = ()

    def __str__(self) -> str:
        return self.hex()

    def __repr__(self) -> str:
        return f"<Id {self.hex()}>"


class Address(NamedTuple):
    """A host and a port. It prints as `host:port`, with an IPv6 host in brackets."""

    host: str
    """A host name or an IP address, without brackets."""
    port: int
    """The port's number."""

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @classmethod
    def parse(cls, text: str, *, to_bind: bool = False) -> Self:
        """Read `HOST:PORT`. With `to_bind`, the host may be empty and the port may be 0.

        Raises:
            ConfigError: The text is not an address, or the port is out of range.
        """
        host, colon, port = text.strip().rpartition(":")
        if host.startswith("[") and host.endswith("]"):
            host = host[1:-1]
            host_is_valid = ":" in host and is_ip(host)
        else:
            host_is_valid = bool(_HOST_NAME.fullmatch(host)) or (to_bind and not host)
        if not (colon and host_is_valid and re.fullmatch(r"[0-9]{1,5}", port)):
            raise ConfigError(
                f"{text!r} is not an address; write HOST:PORT, as in 127.0.0.1:4000 or [::1]:4000"
            )
        lowest = 0 if to_bind else 1
        if not lowest <= int(port) <= 65535:
            raise ConfigError(f"{text!r} has a bad port; use one from {lowest} to 65535")
        return cls(str(ipaddress.ip_address(host)) if is_ip(host) else host, int(port))

    @property
    def family(self) -> socket.AddressFamily:
        return socket.AF_INET6 if ":" in self.host else socket.AF_INET

    def pack(self) -> bytes:
        """BitTorrent's compact form, 6 or 18 bytes. The host must be an IP address."""
        return socket.inet_pton(self.family, self.host) + self.port.to_bytes(2)

    @classmethod
    def unpack(cls, packed: object) -> Self:
        if not isinstance(packed, bytes) or len(packed) not in (6, 18):
            raise ProtocolError("a packed address must be 6 or 18 bytes")
        family = socket.AF_INET if len(packed) == 6 else socket.AF_INET6
        return cls(socket.inet_ntop(family, packed[:-2]), int.from_bytes(packed[-2:]))


class Reach(enum.IntEnum):
    """From how far away an IP address means the same host."""

    NOWHERE = 0
    MACHINE = 1
    SITE = 2
    WORLD = 3


def is_ip(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return "%" not in host


@functools.lru_cache(maxsize=8192)
def reach(host: str) -> Reach:
    ip = ipaddress.ip_address(host)
    if ip.version == 6 and ip.ipv4_mapped:  # It would reach IPv4 through a dual-stack socket.
        return Reach.NOWHERE
    if ip.is_loopback:
        return Reach.MACHINE
    if ip.is_unspecified or ip.is_multicast or ip.is_reserved:
        return Reach.NOWHERE
    return Reach.WORLD if ip.is_global else Reach.SITE


@functools.lru_cache(maxsize=8192)
def subnet(host: str) -> str:
    """The /24 or /64 of an IP address: what one owner is likely to hold all of."""
    if ":" not in host:
        return host.rpartition(".")[0]
    return socket.inet_pton(socket.AF_INET6, host)[:8].hex()


def is_link_local(host: str) -> bool:
    return ipaddress.ip_address(host).is_link_local


class IrohRoute(NamedTuple):
    """Where a peer's iroh endpoint is. With neither part, only an address lookup can find it."""

    addrs: tuple[Address, ...] = ()
    relay: str | None = None


def is_relay_url(url: object) -> TypeGuard[str]:
    return isinstance(url, str) and len(url) <= MAX_RELAY_BYTES and bool(_RELAY.fullmatch(url))


def _pack_all(addrs: Iterable[Address], limit: int) -> list[bytes]:
    return [address.pack() for address in addrs if is_ip(address.host)][:limit]


def _unpack_all(packed: list[object], limit: int) -> tuple[Address, ...]:
    return tuple(a for a in map(Address.unpack, packed[:limit]) if a.port and reach(a.host))


@dataclass(frozen=True, slots=True)
class Peer:
    """A peer's id, with whatever is known of how to reach it."""

    id: bytes
    """The peer's Ed25519 public key, which has 32 bytes."""
    addrs: tuple[Address, ...] = ()
    """The TCP addresses at which it can be dialled."""
    spki: bytes | None = None
    """The SHA-256 of the SubjectPublicKeyInfo of its TLS certificate."""
    payload: bytes = b""
    """The bytes that the peer's program put in its record, as with `Config.record_payload`."""
    iroh: IrohRoute | None = None
    interop: bool = False
    """Whether it speaks plain iroh-gossip, as distributed-topic-tracker does."""

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read `ID@HOST:PORT`, where `ID` is 64 hex digits.

        Raises:
            ConfigError: The text does not have that form.
        """
        key, at, address = text.strip().partition("@")
        if not at or not re.fullmatch(r"[0-9a-fA-F]{64}", key):
            raise ConfigError(
                f"{text!r} is not a peer; write ID@HOST:PORT, where ID is its 64 hex digits"
            )
        return cls(Id.fromhex(key), (Address.parse(address),))

    def route(self) -> list[object]:
        """What a dial needs, as a CBOR item: TCP addresses, SPKI, and iroh's if it has any."""
        route: list[object] = [_pack_all(self.addrs, MAX_ADDRESSES), self.spki]
        if self.iroh is not None:
            route.append([_pack_all(self.iroh.addrs, MAX_IROH_ADDRESSES), self.iroh.relay])
        return route

    @classmethod
    def from_route(cls, key: bytes, route: object, payload: bytes = b"") -> Self:
        """The inverse of `route`. Further items are left for later versions."""
        match route:
            case [list(packed), bytes() | None as spki, *rest] if len(spki or "") in (
                0,
                SPKI_BYTES,
            ):
                iroh = None
                match rest:
                    case [[list(direct), relay, *_], *_]:
                        url = relay if is_relay_url(relay) else None
                        iroh = IrohRoute(_unpack_all(direct, MAX_IROH_ADDRESSES), url)
                return cls(Id(key), _unpack_all(packed, MAX_ADDRESSES), spki or None, payload, iroh)
        raise ProtocolError("malformed route to a peer")
