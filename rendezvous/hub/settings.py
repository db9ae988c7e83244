"""The `[hub]` section of the configuration file."""

import ipaddress
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import urlsplit

from .._base.checks import Section, as_path, bounded, naming
from ..chat.wallet import parse_address
from ..errors import ConfigError
from ..peers import Address

_USUAL_PORTS = {"http": 80, "https": 443}


def host_name(text: str) -> str | None:
    """An IP address or a DNS name as certificates and browsers write it, or None for neither."""
    with suppress(ValueError):
        return str(ipaddress.ip_address(text.strip("[]")))
    with suppress(UnicodeError):
        name = text.removesuffix(".").encode("idna").decode().lower()
        if re.fullmatch("[a-z0-9_.-]{1,253}", name):
            return name
    return None


def _host(text: str) -> str:
    if (name := host_name(text)) is None:
        raise ConfigError(f"{text!r} is not a host; give a name or an IP address, with no port")
    return name


def _origin(text: str) -> str:
    """As a browser sends it, since the two are compared as text."""
    if text == "*":
        return text
    with suppress(ValueError):
        url = urlsplit(text)
        host = host_name(url.hostname or "")
        has_more = url.path.strip("/") or url.query or url.fragment or "@" in url.netloc
        if url.scheme and host and not has_more:
            port = "" if url.port in (None, _USUAL_PORTS.get(url.scheme)) else f":{url.port}"
            return f"{url.scheme}://{f'[{host}]' if ':' in host else host}{port}"
    raise ConfigError(
        f"{text!r} is not an origin; write one like https://app.example, with no path"
    )


@dataclass(frozen=True, kw_only=True)
class HubConfig(Section):
    listen: str | None = None
    tls: bool = False
    """Use TLS on loopback too. Anywhere else it is always used."""
    tls_certificate: str | os.PathLike[str] | None = None
    tls_key: str | os.PathLike[str] | None = None
    hosts: Sequence[str] = ()
    """More names and addresses for the certificate. The first is the one in the hub's URL."""
    origins: Sequence[str] = ()
    """The origins whose web pages may use the hub; `*` for any."""
    wallets: Sequence[str] = ()
    """The addresses that may use the chat routes; `*` for any."""
    max_connections: int = bounded(1000, 2)
    requests_per_second: int = 200
    request_burst: int = 1000
    """Both are for each client address."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.listen is not None:
            with naming("listen"):
                Address.parse(str(self.listen), to_bind=True)
        if (self.tls_certificate is None) != (self.tls_key is None):
            raise ConfigError("tls_certificate and tls_key go together; give both or neither")
        for name in ("tls_certificate", "tls_key"):
            if (path := getattr(self, name)) is not None:
                object.__setattr__(self, name, as_path(name, path))
        for name, parse in (("hosts", _host), ("origins", _origin)):
            texts = self._freeze(name)
            with naming(name):
                object.__setattr__(self, name, tuple(map(parse, texts)))
        if self.hosts and self.tls_certificate is not None:
            raise ConfigError("your own certificate has its own names; remove hosts")
        with naming("wallets"):
            wallets = [
                w if w == "*" else "0x" + parse_address(w).hex() for w in self._freeze("wallets")
            ]
        object.__setattr__(self, "wallets", tuple(wallets))
