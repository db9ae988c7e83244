"""`--hub` takes a port, HOST:PORT or a URL, both where a hub listens and where one is called."""

from urllib.parse import urlsplit

from ..errors import ConfigError
from ..peers import Address, Reach, is_ip, reach

_PORTS = {"http": 80, "https": 443}


def _with_host(text: str) -> str:
    """A port alone stays on this machine, so that nothing is exposed unasked."""
    return f"127.0.0.1:{text}" if (text := text.strip()).isdigit() else text


def _is_loopback(host: str) -> bool:
    return host == "localhost" or (is_ip(host) and reach(host) is Reach.MACHINE)


def hub_settings(text: str) -> dict[str, object]:
    """The keys of `[hub]` that make a hub answer there."""
    if "://" not in text:
        return {"listen": _with_host(text)}
    try:
        url = urlsplit(text.strip())
        port = _PORTS[url.scheme]
        address = Address(url.hostname or "", port if url.port is None else url.port)
        if not address.host or url.path.strip("/") or url.query or "@" in url.netloc:
            raise ValueError
    except (KeyError, ValueError):
        raise ConfigError(
            "--hub takes a port, HOST:PORT, or a URL with no path, as in http://127.0.0.1:8080"
        ) from None
    if url.scheme == "https":
        return {"listen": str(address), "tls": True}
    if not _is_loopback(address.host):
        raise ConfigError(f"plain HTTP is for loopback only; use --hub https://{address}")
    return {"listen": str(address), "tls": False}


def hub_url(text: str) -> str:
    """The scheme is the one that a hub at that address uses by default."""
    try:
        address = Address.parse(_with_host(text))
    except ConfigError:
        return text
    return f"{'http' if _is_loopback(address.host) else 'https'}://{address}"
