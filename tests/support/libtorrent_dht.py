"""A DHT of real libtorrent nodes on loopback."""

import time

import pytest

try:
    import libtorrent
except ModuleNotFoundError:  # It has no wheels from Python 3.14 on.
    libtorrent = None

from rendezvous import Address

_PRIVATE = {
    "outgoing_interfaces": "127.0.0.1",
    "enable_dht": True,
    "dht_bootstrap_nodes": "",
    "enable_lsd": False,
    "enable_upnp": False,
    "enable_natpmp": False,
    "dht_restrict_routing_ips": False,
    "dht_restrict_search_ips": False,
    "dht_ignore_dark_internet": False,
    "dht_prefer_verified_node_ids": False,
    "dht_upload_rate_limit": 100_000_000,
}


def wait_for_alert(session, accept, seconds=20):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        for alert in session.pop_alerts():
            if (result := accept(alert)) is not None:
                return result
        time.sleep(0.005)
    raise TimeoutError("libtorrent did not report in time")


def start_session(port=0, *, ban=False, host="127.0.0.1"):
    """Returns the session and its UDP port. With `ban`, the default per-address limit stays."""
    if libtorrent is None:
        pytest.skip("libtorrent is not installed")
    alerts = libtorrent.alert_category.dht | libtorrent.alert_category.status
    settings = _PRIVATE | {"listen_interfaces": str(Address(host, port)), "alert_mask": alerts}
    session = libtorrent.session(settings | ({} if ban else {"dht_block_ratelimit": 1_000_000}))

    def udp_port(alert):
        if isinstance(alert, libtorrent.listen_succeeded_alert) and "uTP" in alert.message():
            return alert.port
        return None

    return session, wait_for_alert(session, udp_port)


def wait_for_contacts(session, count):
    def table_size(alert):
        if isinstance(alert, libtorrent.dht_stats_alert):
            if sum(bucket["num_nodes"] for bucket in alert.routing_table) >= count:
                return True
            session.post_dht_stats()
        return None

    session.post_dht_stats()
    wait_for_alert(session, table_size)


class LibtorrentDht:
    def __init__(self, size, first_ports=(), host="127.0.0.1"):
        started = (
            start_session(p, host=host) for p in [*first_ports, *[0] * (size - len(first_ports))]
        )
        self.sessions, self.ports = map(list, zip(*started, strict=True))
        for session, own in zip(self.sessions, self.ports, strict=True):
            for port in self.ports:
                if port != own:
                    session.add_dht_node((host, port))
        for session in self.sessions:
            wait_for_contacts(session, min(size - 1, 8))
        self.router = str(Address(host, self.ports[0]))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for session in self.sessions:
            session.pause()
        self.sessions.clear()
