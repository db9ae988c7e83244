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
from .._base.clock import unix_minute
from ..chat.libp2p import ed25519_peer_id
from ..events import State
from ..identity.certificate import spki_of
from ..identity.peer_list import ListedPeer, sign_peer_list
from ..swarm.carrier import Outlet
from ..topic import Topic, topic_parts
from ..transport import Link
from ._http import Refusal, bearer, hub_of, may_use
from ._served_topic import ServedTopic
from .state import Hub

_PING_SECONDS = 1.0
_READY = (State.JOINED, State.NOBODY_HERE)
"""The first node of a topic has nobody to join, and must count as ready all the same."""
_TOPIC_COUNTERS = (
    *("messages_sent", "messages_received", "messages_untrusted", "merge_joins"),
    *("envelopes_received", "envelopes_duplicate", "envelopes_rejected"),
    *("messages_missed", "records_published", "records_unreadable"),
)


def _visible(request: Request) -> dict[str, ServedTopic]:
    entry = bearer(request, "read")
    topics = {n: each for n, each in hub_of(request).topics.items() if may_use(entry, n)}
    if not topics:
        raise Refusal(403, "this token is for no topic of this hub")
    return topics


async def health(request: Request) -> Response:
    return JSONResponse({"ok": True})


async def readiness(request: Request) -> Response:
    is_ready = all(each.topic.status.state in _READY for each in hub_of(request).topics.values())
    return JSONResponse({"ok": is_ready}, 200 if is_ready else 503)


async def status(request: Request) -> Response:
    topics, hub = _visible(request), hub_of(request)
    node = hub.node
    round_trips: dict[bytes, float] = {}

    async def ping(link: Outlet) -> None:
        sent_at = trio.current_time()
        if isinstance(link, Link) and await link.confirm():
            round_trips[link.peer] = round(1000 * (trio.current_time() - sent_at), 2)

    links = {link.peer: link for each in topics.values() for link in each.swarm.links.outlets()}
    with trio.move_on_after(_PING_SECONDS):
        async with trio.open_nursery() as nursery:
            for link in links.values():
                nursery.start_soon(ping, link)
    minute = unix_minute(node.environment.wall_clock())
    return JSONResponse(
        {
            "version": __version__,
            "id": hub.id.hex(),
            "peer_id": ed25519_peer_id(hub.id),
            "addrs": list(map(str, node.addresses())),
            "dht": dataclasses.asdict(node.dht.statistics()),
            "topics": [
                _topic_status(n, each.topic, minute, round_trips) for n, each in topics.items()
            ],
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
        "slots": topic_parts(topic).records.peek(minute),
        "announcements": len(topic_parts(topic).swarm.announced(minute)),
        "messages_queued": statistics.messages_queued,
        **{key: getattr(statistics, key) for key in _TOPIC_COUNTERS},
        "history": statistics.history and dataclasses.asdict(statistics.history),
    }


class _Metrics(Collector):
    def __init__(self, hub: Hub, topics: dict[str, ServedTopic]) -> None:
        self._hub = hub
        self._topics = topics

    def collect(self) -> Iterator[Metric]:
        dht = self._hub.node.dht.statistics()
        yield GaugeMetricFamily("rendezvous_dht_nodes", "Nodes in the routing table.", dht.nodes)
        for key in ("queries_sent", "queries_answered", "timeouts", "invalid"):
            yield CounterMetricFamily(f"rendezvous_dht_{key}", _words(key), getattr(dht, key))
        states = GaugeMetricFamily(
            "rendezvous_state", "1 for the status.", labels=["topic", "state"]
        )
        families: dict[str, GaugeMetricFamily | CounterMetricFamily] = {}
        for name, served in self._topics.items():
            statistics = served.topic.statistics()
            for state in State:
                states.add_metric([name, state], state is served.topic.status.state)
            counters = {key: getattr(statistics, key) for key in _TOPIC_COUNTERS}
            gauges = {
                "neighbors": len(statistics.neighbors),
                "messages_queued": statistics.messages_queued,
                "event_streams": served.streams,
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
    topics, hub = _visible(request), hub_of(request)
    node = hub.node
    peers = {
        ListedPeer(address, spki_of(node.identity.certificate.der), hub.id)
        for address in node.addresses()
    }
    for served in topics.values():
        for peer in served.swarm.neighbors():
            shown = node.policy.index.tls_key_of(peer.id)
            spki = shown.spki if shown else None
            peers |= {ListedPeer(address, spki, peer.id) for address in peer.addrs}
    document = sign_peer_list(hub.certificate, peers, node.environment.wall_clock())
    return Response(document, media_type="application/json")
