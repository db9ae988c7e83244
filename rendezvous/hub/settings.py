"""The `[hub]` section of the configuration file."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

from .._base.checks import Section, as_path, bounded, naming
from ..chat.wallet import parse_address
from ..errors import ConfigError
from ..peers import Address


@dataclass(frozen=True, kw_only=True)
class HubConfig(Section):
    listen: str | None = None
    tls: bool = False
    """Use TLS on loopback too. Anywhere else it is always used."""
    tls_certificate: str | os.PathLike[str] | None = None
    tls_key: str | os.PathLike[str] | None = None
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
        with naming("wallets"):
            wallets = [
                w if w == "*" else "0x" + parse_address(w).hex() for w in self._freeze("wallets")
            ]
        object.__setattr__(self, "wallets", tuple(wallets))
