"""Talking to a hub: `send`, and `--seed-url` for a node that cannot use the DHT."""

import hashlib
import logging
from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager
from typing import NoReturn

import trio

from ..hub import HubClient, HubError, open_hub_client
from ..hub.client import fetch_peer_list
from ..hub.connection import hub_host
from ..identity import PeerEntry
from ..identity.peer_list import ListedPeer, without_conflicts
from ..interop.carrier import InteropCarrier
from ..node import Node, node_parts
from ..peers import MAX_ADDRESSES, Address, IrohRoute, Peer
from ..topic import Topic, topic_parts
from .output import Printer
from .settings import ClientConfig

_MAX_DIALS = 4
_MAX_PAUSE_SECONDS = 30.0

_log = logging.getLogger(__name__)


def open_client(
    config: ClientConfig, entries: Sequence[PeerEntry]
) -> AbstractAsyncContextManager[HubClient]:
    """A hub is known if it was given a pin, or if one of `entries` is named for its host.

    They must hold no learned pin, because a member may call itself by any host's name.
    """
    url = config.url or ""
    own = [entry for entry in entries if entry.name == hub_host(url)]
    pins = [*config.pins, *(pin for entry in own for pin in entry.fingerprints)]
    return open_hub_client(url, token=config.token(), pins=pins or None, ca_file=config.ca_file)


async def send(
    printer: Printer,
    *,
    config: ClientConfig,
    entries: Sequence[PeerEntry],
    topic: str,
    payload: bytes,
) -> None:
    async with open_client(config, entries) as client:
        id = await client.send(topic, payload)
    await printer.result(id, "sent", id=id)


def _to_dial(listed: Sequence[ListedPeer], *, has_iroh: bool) -> list[Peer]:
    """Each peer once, pinned to the TLS key that the list gives it."""
    addrs: dict[bytes, list[Address]] = {}
    spkis: dict[bytes, bytes] = {}
    for peer in listed:
        if peer.id:
            addrs.setdefault(peer.id, []).append(peer.address)
            if peer.key:
                spkis[peer.id] = hashlib.sha256(peer.key).digest()
    # The list has no iroh routes, so iroh may look each key up.
    iroh = IrohRoute() if has_iroh else None
    return [Peer(id, tuple(addrs[id][:MAX_ADDRESSES]), spkis.get(id), iroh=iroh) for id in addrs]


async def seed_forever(client: HubClient, node: Node, topics: Sequence[Topic]) -> NoReturn:
    parts = node_parts(node)
    index, pause, complaint = parts.policy.index, 1.0, ""
    while True:
        if not (lonely := [topic for topic in topics if not topic.neighbors]):
            await trio.sleep(pause := 1.0)
            continue
        try:
            listed = await fetch_peer_list(
                client, [p for e in index.added_entries() for p in e.fingerprints]
            )
        except HubError as error:
            if complaint != (complaint := str(error)):
                _log.warning("--seed-url: %s", error)
        else:
            listed = [peer for peer in without_conflicts(listed, index) if peer.id != node.id]
            for topic in lonely:
                swarm = topic_parts(topic).swarm
                peers = _to_dial(listed, has_iroh=parts.iroh is not None)
                if isinstance(
                    swarm.links.carrier, InteropCarrier
                ):  # It has no TLS, and refuses a pin.
                    peers = [Peer(peer.id, peer.addrs) for peer in peers]
                chosen = parts.environment.random.sample(peers, min(len(peers), _MAX_DIALS))
                await swarm.join_peers(chosen)
        await trio.sleep(pause := min(2 * pause, _MAX_PAUSE_SECONDS))
