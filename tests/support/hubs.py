"""Hubs in this process, on loopback. Each token is its own entry's name."""

import dataclasses
import ssl
from dataclasses import dataclass
from urllib.parse import urlsplit

import httpx
import trio

from rendezvous import HistoryConfig, PeerEntry, TrustConfig
from rendezvous.chat.libp2p import ed25519_peer_id
from rendezvous.hub import open_hub_client
from rendezvous.hub.server import open_hub
from rendezvous.hub.settings import HubConfig
from rendezvous.identity.entries import hash_token

from .lab import LOOPBACK, start_member, until

TOKENS = {
    "read": (["read"], []),
    "write": (["write"], []),
    "both": (["read", "write"], ["room"]),
    "elsewhere": (["read", "write"], ["other"]),
}
TRUST = TrustConfig(
    peers=[
        PeerEntry(name=name, scopes=scopes, resources=topics, token_hash=hash_token(name))
        for name, (scopes, topics) in TOKENS.items()
    ]
)
HISTORY = HistoryConfig(retention=3600)
_NO_AUTHORITIES = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # The usual ones are slow to load.


@dataclass
class RunningHub:
    member: object
    state: object
    url: str

    @property
    def topic(self):
        return self.member.topic

    @property
    def peer_id(self):
        return ed25519_peer_id(self.member.id)

    def client(self, token="both", **options):
        return open_hub_client(self.url, token=token, node=self.peer_id, pins=[], **options)

    async def call(self, method, path, token=None, headers=(), **options):
        headers = {**dict(headers), **({"Authorization": f"Bearer {token}"} if token else {})}
        async with httpx.AsyncClient(verify=_NO_AUTHORITIES, trust_env=False) as http:
            return await http.request(method, self.url + path, headers=headers, **options)

    async def connect(self):
        return await trio.open_tcp_stream("127.0.0.1", urlsplit(self.url).port)


async def start_hub(
    nursery, *, config=LOOPBACK, beside=None, history=HISTORY, data_dir=None, name="room", **hub
):
    peers = [beside.member.contact] if beside else []
    config = dataclasses.replace(
        config, trust=TRUST, history=history, peers=peers, data_dir=data_dir
    )
    member = await start_member(nursery, config, name=name)

    async def serve(task_status):
        settings = HubConfig(listen="127.0.0.1:0", **hub)
        async with open_hub(member.node, {name: member.topic}, settings) as (state, url):
            task_status.started(RunningHub(member, state, url))
            await member.stopped.wait()

    running = await nursery.start(serve)
    await until(lambda: not beside or member.topic.neighbors)
    return running


async def texts(events, count):
    """Of the next messages on a stream."""
    found = []
    with trio.fail_after(30):
        while len(found) < count:
            if (event := await anext(events))["event"] == "message":
                found.append(event["text"])
    return found
