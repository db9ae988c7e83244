"""What a hub presents over TLS.

Most tools want a certificate that names the host, and pins want one that never changes. So the
node's certificate stays as it is, and issues a second one for the same key, which has the names.

A client of release 0.1.0 that pins a whole certificate looks only at the first that it is shown.
A certificate from that release is therefore presented as it is, until `hosts` asks for names.
An operator's own, which has its own names, is always presented as it is.
"""

import base64
import shlex
import socket
import ssl
from collections import OrderedDict
from collections.abc import Iterable
from pathlib import Path

from .._base.files import write_atomically
from .._base.tables import drop_oldest
from ..errors import ConfigError, StartupError
from ..identity.certificate import Certificate
from ..transport.tls import load_into
from .settings import HubConfig, host_name

_AUTHORITY_FILE = "hub-ca.crt"
_MAX_CONTEXTS = 64
"""One for each address of this machine at which a client has arrived."""


class HubTls:
    def __init__(
        self, certificate: Certificate, config: HubConfig, own_hosts: Iterable[str]
    ) -> None:
        if config.hosts and not certificate.is_generated:
            raise ConfigError("your own certificate has its own names; remove hub.hosts")
        self._certificate = certificate
        self._names_hosts = certificate.is_generated and (
            certificate.is_authority or bool(config.hosts)
        )
        machine = socket.gethostname().removesuffix(".local")
        usual = (*own_hosts, machine, f"{machine}.local", "localhost", "127.0.0.1", "::1")
        self._hosts = [*config.hosts, *filter(None, map(host_name, usual))]
        self._contexts: OrderedDict[str, ssl.SSLContext] = OrderedDict()
        self.context_at("127.0.0.1")  # A key that OpenSSL refuses should stop the start.

    def context_at(self, address: str) -> ssl.SSLContext:
        """Naming the address that a client has reached covers every interface, and any change."""
        address = address.partition("%")[0] if self._names_hosts else ""
        if address not in self._contexts:
            shown = self._certificate
            if self._names_hosts:
                shown = shown.for_hosts([*self._hosts, address])
            context = load_into(ssl.create_default_context(ssl.Purpose.CLIENT_AUTH), shown)
            context.set_alpn_protocols(["http/1.1"])
            self._contexts[address] = context
            drop_oldest(self._contexts, _MAX_CONTEXTS)
        return self._contexts[address]

    def save_authority(self, data_dir: Path) -> None:
        """A certificate from release 0.1.0 cannot vouch for another, so clients get a stand-in."""
        if self._names_hosts and not self._certificate.is_authority:
            path, authority = data_dir / _AUTHORITY_FILE, self._certificate.as_authority()
            try:
                write_atomically(path, authority.certificate_pem(), mode=0o644)
            except OSError as error:
                raise StartupError(f"cannot write {path}: {error.strerror}") from None

    def curl_line(self, url: str) -> str:
        """It needs no file. `--insecure` leaves out the authorities, and curl still checks pins."""
        pin = f"sha256//{base64.b64encode(self._certificate.spki).decode()}"
        return shlex.join(["curl", "--insecure", "--pinnedpubkey", pin, f"{url}/healthz"])
