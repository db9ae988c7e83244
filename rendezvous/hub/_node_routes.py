"""Health, status, metrics and the signed peer list."""

import dataclasses
from collections.abc import Iterator

import trio
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from starlette.requests import Request
from starlette.responses import JSONResponse, Response

from .. import __version__
from ..clock import unix_minute
from ..events import State
from ..identity.certificate import spki_of
from ..identity.libp2p import ed25519_peer_id
from ..identity.peer_list import ListedPeer, sign_peer_list
from ..swarm.carrier import Outlet
from ..topic import Topic
from ..transport import Link
from ._channel import Channel
from ._http import Refusal, bearer, hub_of, may_use
from ._state import Hub

_PING_SECONDS = 1.0
_READY = (State.JOINED, State.NOBODY_HERE)
"""The first node of a topic has nobody to join, and must count as ready all the same."""
_TOPIC_COUNTERS = (
    *("messages_sent", "messages_received", "messages_untrusted", "merge_joins"),
    *("envelopes_received", "envelopes_duplicate", "envelopes_rejected"),
    *("records_published", "records_unreadable"),
)


def _visible(request: Request) -> dict[str, Channel]:
    entry = bearer(request, "read")
    channels = {n: c for n, c in hub_of(request).channels.items() if may_use(entry, n)}
    if not channels:
        raise Refusal(403, "this token is for no topic of this hub")
    return channels


async def health(request: Request) -> Response:
    return JSONResponse({"ok": True})


async def readiness(request: Request) -> Response:
    is_ready = all(c.topic.status.state in _READY for c in hub_of(request).channels.values())
    return JSONResponse({"ok": is_ready}, 200 if is_ready else 503)


async def status(request: Request) -> Response:
    channels, node = _visible(request), hub_of(request).node
    round_trips: dict[bytes, float] = {}

    async def ping(link: Outlet) -> None:
        sent_at = trio.current_time()
        if isinstance(link, Link) and await link.confirm():
            round_trips[link.peer] = round(1000 * (trio.current_time() - sent_at), 2)

    links = {
        link.peer: link for c in channels.values() for link in c.topic._overlay.neighbor_links()
    }
    with trio.move_on_after(_PING_SECONDS):
        async with trio.open_nursery() as nursery:
            for link in links.values():
                nursery.start_soon(ping, link)
    minute = unix_minute(node._environment.wall_clock())
    return JSONResponse(
        {
            "version": __version__,
            "id": node.id.hex(),
            "peer_id": ed25519_peer_id(node.id),
            "addrs": list(map(str, node.addrs)),
            "dht": dataclasses.asdict(node._dht.statistics()),
            "topics": [_topic_status(n, c.topic, minute, round_trips) for n, c in channels.items()],
        }
    )


def _topic_status(
    name: str, topic: Topic, minute: int, round_trips: dict[bytes, float]
) -> dict[str, object]:
    statistics = topic.statistics()
    return {
        "name": name,
        "state": topic.status.state.value,
        "detail": topic.status.detail,
        "neighbors": [
            {
                **dataclasses.asdict(each),
                "peer": each.peer.hex(),
                "rtt_ms": round_trips.get(each.peer),
            }
            for each in statistics.neighbors
        ],
        "slots": topic._store.peek(minute),
        "announcements": len(topic._overlay.announced(minute)),
        "messages_queued": statistics.messages_queued,
        **{key: getattr(statistics, key) for key in _TOPIC_COUNTERS},
        "history": statistics.history and dataclasses.asdict(statistics.history),
    }


class _Metrics(Collector):
    def __init__(self, hub: Hub, channels: dict[str, Channel]) -> None:
        self._hub = hub
        self._channels = channels

    def collect(self) -> Iterator[Metric]:
        dht = self._hub.node._dht.statistics()
        yield GaugeMetricFamily("rendezvous_dht_nodes", "Nodes in the routing table.", dht.nodes)
        for key in ("queries_sent", "queries_answered", "timeouts", "invalid"):
            yield CounterMetricFamily(f"rendezvous_dht_{key}", _words(key), getattr(dht, key))
        states = GaugeMetricFamily(
            "rendezvous_state", "1 for the status.", labels=["topic", "state"]
        )
        families: dict[str, GaugeMetricFamily | CounterMetricFamily] = {}
        for name, channel in self._channels.items():
            statistics = channel.topic.statistics()
            for state in State:
                states.add_metric([name, state], state is channel.topic.status.state)
            counters = {key: getattr(statistics, key) for key in _TOPIC_COUNTERS}
            gauges = {
                "neighbors": len(statistics.neighbors),
                "messages_queued": statistics.messages_queued,
                "event_streams": channel.streams,
            }
            if history := statistics.history:
                counters |= {
                    "history_errors": history.errors,
                    "history_caught_up": history.caught_up,
                }
                gauges |= {
                    "history_messages": history.messages,
                    "history_bytes": history.size_bytes,
                }
            for key, value in (counters | gauges).items():
                kind = CounterMetricFamily if key in counters else GaugeMetricFamily
                family = kind(f"rendezvous_{key}", _words(key), labels=["topic"])
                families.setdefault(key, family).add_metric([name], value)
        yield from (states, *families.values())


def _words(key: str) -> str:
    return key.replace("_", " ").capitalize() + "."


async def metrics(request: Request) -> Response:
    registry = CollectorRegistry()
    registry.register(_Metrics(hub_of(request), _visible(request)))
    return Response(generate_latest(registry), media_type="text/plain; version=0.0.4")


async def peer_list(request: Request) -> Response:
    channels, hub = _visible(request), hub_of(request)
    node = hub.node
    peers = {ListedPeer(address, spki_of(node._certificate.der), node.id) for address in node.addrs}
    for channel in channels.values():
        neighbors = channel.topic._overlay.neighbors()
        peers |= {
            ListedPeer(address, None, peer.id) for peer in neighbors for address in peer.addrs
        }
    document = sign_peer_list(hub.certificate, peers, node._environment.wall_clock())
    return Response(document, media_type="application/json")
