import pytest

from tests.support.commands import Process
from tests.support.namespaces import Namespaces

from .build import build_peer

RUST_ROUTERS = "router.bittorrent.com dht.transmissionbt.com dht.libtorrent.org relay.pkarr.org"


@pytest.fixture(scope="session")
def rust_peer():
    return build_peer()


class Internet(Namespaces):
    """A bridge with a DHT and a real iroh relay on it, in a range kept for documentation."""

    router = "203.0.113.1:6881"
    relay = "http://203.0.113.1:3340"

    def start(self, rust_peer, folder):
        self.rust_peer = rust_peer
        self.hosts_file = folder / "hosts"
        self.hosts_file.write_text(f"127.0.0.1 localhost\n203.0.113.1 {RUST_ROUTERS}\n")
        self.backbone = self.bridge()
        services = self.public_host(1)
        self.run("dht", "--listen", self.router, inside=services)
        self.run("relay", "203.0.113.1:3340", inside=services, rust=True)

    def public_host(self, number):
        host = self.host(self.backbone, f"203.0.113.{number}")
        host.use_hosts(self.hosts_file)
        return host

    def run(self, *arguments, inside, rust=False, **options):
        if rust:
            options |= {"program": [self.rust_peer], "flag": False}
        process = self.enter_context(Process(*arguments, inside=inside, **options))
        process.id = process.expect("listening").get("id")
        return process


@pytest.fixture
def internet(rust_peer, tmp_path):
    with Internet() as network:
        network.start(rust_peer, tmp_path)
        yield network
