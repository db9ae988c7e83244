"""Every setting of a node and its topics, frozen and validated."""

import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

from ._base.checks import Section, as_path, naming, seconds
from ._base.durations import Duration
from .actors import BootstrapConfig, BubbleMergeConfig, OverlapMergeConfig, PublisherConfig
from .config_file import NODE_SETTINGS, build_configs, read_config_file
from .dht import DhtConfig
from .errors import ConfigError
from .gossip.settings import GossipConfig
from .history import HistoryConfig
from .identity import TrustConfig
from .identity.names import parse_name
from .peers import MAX_ADDRESSES, MAX_RELAY_BYTES, Address, Peer, is_ip, is_relay_url
from .presence.words import check_metadata
from .records import MAX_PAYLOAD_BYTES, SecretRotation
from .swarm import QueueConfig
from .transport import LinkConfig

_ROUTER_PORT = 6881
"""BitTorrent's customary port, which the manual gives to `rendezvous dht` too."""


@dataclass(frozen=True, kw_only=True)
class Config(Section):
    """The settings of a node and its topics. Every one has a default.

    A `Config` is frozen, so use `dataclasses.replace` to derive one from another. A duration, here
    or in a section, is given as seconds, a `timedelta` or text such as "90s", and reads as seconds.
    The settings from `listen` to `links` are the whole node's. Each topic may have its own values
    for the rest.

    Raises:
        ConfigError: A setting is not acceptable, or two settings contradict each other.
    """

    # Of the node.
    listen: str = ":0"
    """The `HOST:PORT` to listen on, with TCP for links and UDP for the DHT.

    No host means every interface, and port 0 means any free port.
    """
    advertise: Sequence[str] = ()
    """Up to four `IP:PORT` at which peers reach us, if the node cannot work them out."""
    dht_routers: Sequence[str] | None = None
    """The `HOST:PORT` of DHT nodes to start from. None means BitTorrent's public Mainline DHT.

    A list makes the node private, and an empty list means no DHT.
    """
    data_dir: str | os.PathLike[str] | None = None
    """The directory that keeps the node's keys, trusted peers, history and contacts.

    One node uses it at a time. With None, the node has a new identity in each run.
    """
    name: str | None = None
    """The name that other members see. They tie it to our key, so it needs a `data_dir` to last."""
    tls_certificate: str | os.PathLike[str] | None = None
    """A PEM file with your own TLS certificate, in place of the generated one."""
    tls_key: str | os.PathLike[str] | None = None
    """A PEM file with the key of `tls_certificate`. Give both or neither."""
    trust: TrustConfig = field(default_factory=TrustConfig)
    """Which of the peers that hold the secret are admitted."""
    lan: bool = False
    """Whether to find peers on the local network, by mDNS. It needs the `lan` extra.

    With no `dht_routers`, the node then uses no DHT at all.
    """
    iroh: bool | None = None
    """Whether to use iroh too, which gets through NAT.

    None means yes if `relay` or `interop` needs it, or if it is installed and the node is on the
    public DHT.
    """
    relay: str | None = None
    """The URL of an iroh relay. A private node has none otherwise."""
    clock_tolerance: Duration = seconds(120.0, 1, 3600)
    """How far a peer's clock may be from ours."""
    dht: DhtConfig = field(default_factory=DhtConfig)
    """How the node uses and serves the DHT."""
    links: LinkConfig = field(default_factory=LinkConfig)
    """The timeouts and bounds of links to peers."""

    # Of each topic.
    peers: Sequence[str] = ()
    """Members to dial whenever there is no neighbour, each as `ID@HOST:PORT`."""
    interop: bool = False
    """Whether to join a swarm of the Rust crate distributed-topic-tracker, as one of its own.

    Such a topic admits anyone, and has no authors, list of members or history.
    """
    metadata: Mapping[str, str] = field(default_factory=dict, hash=False)
    """What the other members see of us, beside our name: text of up to 512 bytes in all."""
    presence: bool = True
    """Whether we are on the others' lists of members. We keep our own list either way."""
    hidden: bool = False
    """Whether to leave out slot 0, the place on the DHT that the topic's name alone reveals."""
    secret_rotation: SecretRotation | None = field(default=None, repr=False)
    """Your own way to make each minute's secret, in place of the default one."""
    record_payload: bytes = b""
    """Up to 128 bytes of your own to carry in this node's records on the DHT."""
    bootstrap: BootstrapConfig = field(default_factory=BootstrapConfig)
    """How the topic searches for its first neighbour."""
    publisher: PublisherConfig = field(default_factory=PublisherConfig)
    """How the topic leaves records for newcomers."""
    bubble_merge: BubbleMergeConfig = field(default_factory=BubbleMergeConfig)
    """How a node with few neighbours looks for a larger swarm."""
    overlap_merge: OverlapMergeConfig = field(default_factory=OverlapMergeConfig)
    """How the topic notices and joins a second swarm."""
    history: HistoryConfig = field(default_factory=HistoryConfig)
    """How messages are stored. By default they are not."""
    gossip: GossipConfig = field(default_factory=GossipConfig)
    """How neighbours are chosen and messages are passed on."""
    queues: QueueConfig = field(default_factory=QueueConfig)
    """What happens when a writer is faster than its readers."""

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], *, topic: str | None = None) -> Self:
        """Read the TOML file that `--config` takes.

        With `topic`, the file's `[[topic]]` of that name applies too, if it has one. The secret
        files and the sections of the service are left to the command.

        Raises:
            ConfigError: The file cannot be read, is not TOML, or has an unknown or bad setting.
        """
        table = read_config_file(path := as_path("the configuration file", path))
        with naming(path):
            config, topics = build_configs(cls, table, {})
        entry = topics.get(unicodedata.normalize("NFC", topic or ""))
        return config if entry is None else entry[0]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lan and self.dht_routers is None:
            object.__setattr__(self, "dht_routers", ())
        if not isinstance(self.listen, str):
            raise ConfigError('listen must be text, as in "127.0.0.1:4000"')
        with naming("listen"):
            Address.parse(self.listen, to_bind=True)
        if self.dht_routers is not None:
            routers = tuple(map(_with_router_port, self._freeze("dht_routers")))
            object.__setattr__(self, "dht_routers", routers)
        for router in self.dht_routers or ():
            with naming("dht_routers"):
                Address.parse(router)
        for peer in self._freeze("peers"):
            with naming("peers"):
                Peer.parse(peer)
        texts = self._freeze("advertise")
        with naming("advertise"):
            advertised = [Address.parse(text) for text in texts]
        if len(advertised) > MAX_ADDRESSES or not all(is_ip(a.host) for a in advertised):
            raise ConfigError(f"advertise takes up to {MAX_ADDRESSES} IP addresses, not host names")
        for name in ("data_dir", "tls_certificate", "tls_key"):
            if (path := getattr(self, name)) is not None:
                object.__setattr__(self, name, as_path(name, path))
        if (self.tls_certificate is None) != (self.tls_key is None):
            raise ConfigError("tls_certificate and tls_key go together; give both or neither")
        object.__setattr__(self, "metadata", check_metadata(self.metadata))
        if self.name is not None:
            object.__setattr__(self, "name", parse_name(self.name))
        if not isinstance(self.secret_rotation, SecretRotation | None):
            raise ConfigError("secret_rotation needs a derive(topic_hash, minute, secret_hash)")
        payload = self.record_payload
        if not isinstance(payload, bytes) or len(payload) > MAX_PAYLOAD_BYTES:
            raise ConfigError(f"record_payload must be at most {MAX_PAYLOAD_BYTES} bytes")
        if self.hidden and self.bootstrap.max_bootstrap_records < 2:
            raise ConfigError("hidden leaves no slot; set max_bootstrap_records to 2 or more")

        self._check_iroh()

    def _check_iroh(self) -> None:
        if not isinstance(self.iroh, bool | None):
            raise ConfigError(f"iroh must be true or false, not {self.iroh!r}")
        if self.relay is not None and not is_relay_url(self.relay):
            raise ConfigError(
                f"relay must be a URL of up to {MAX_RELAY_BYTES} characters, "
                "as in https://relay.example.org"
            )
        if self.iroh is False and (self.relay or self.interop):
            raise ConfigError("relay and interop need iroh; do not turn it off")
        if self.interop and self.history.retention:
            raise ConfigError("interop messages are unsigned, so they have no history; pick one")
        if self.interop and self.metadata:
            raise ConfigError("an interop topic has no list of members, and so no metadata")
        if self.interop and self.hidden:
            raise ConfigError("interop uses slot 0 alone, which hidden leaves out; pick one")


def _with_router_port(text: str) -> str:
    """A port alone, or `::1:6881` without its brackets, is left for the parser to refuse."""
    host = text.strip()
    if is_ip(host) and not re.search(r":[0-9]{4}$", host):
        return str(Address(host, _ROUTER_PORT))
    has_no_port = re.fullmatch(r"\[.+\]|[^:]+", host) and not host.isdigit()
    return f"{host}:{_ROUTER_PORT}" if has_no_port else text


def checked_config(config: Config) -> Config:
    if not isinstance(config, Config):
        raise ConfigError(f"config must be a rendezvous.Config, not {type(config).__name__}")
    return config


def check_topic_config(topic: Config, node: Config) -> None:
    """Refuse what would be ignored. A topic that asks for strict trust must not go without."""
    default = Config()
    for name in NODE_SETTINGS:
        if getattr(topic, name) not in (getattr(node, name), getattr(default, name)):
            raise ConfigError(f"{name} is a setting of the whole node; give it to open_node")
