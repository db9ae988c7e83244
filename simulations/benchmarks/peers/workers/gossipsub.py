"""py-libp2p's gossipsub: Ed25519 signatures, Noise, no rate limit, and a thin mesh."""

import sys

import multiaddr
import trio
from libp2p import new_host
from libp2p.crypto.ed25519 import create_new_key_pair
from libp2p.peer.peerinfo import info_from_p2p_addr
from libp2p.pubsub.gossipsub import PROTOCOL_ID, GossipSub
from libp2p.pubsub.pubsub import Pubsub
from libp2p.tools.anyio_service import background_trio_service
from load import obey


async def main(muxer="MPLEX"):
    host = new_host(key_pair=create_new_key_pair(), muxer_preference=muxer)
    router = GossipSub(
        [PROTOCOL_ID],
        degree=4,
        degree_low=1,
        degree_high=6,
        heartbeat_interval=1,
        spam_protection_enabled=False,
        eclipse_protection_enabled=False,
        adaptive_gossip_enabled=False,
    )
    pubsub, received = Pubsub(host, router), 0

    async def connect(contacts):
        for contact in contacts:
            await host.connect(info_from_p2p_addr(multiaddr.Multiaddr(contact)))

    async def send(payload):
        await pubsub.publish("load", payload)
        await subscription.get()  # It delivers its own messages too, and warns if they pile up.

    async def receive():
        nonlocal received
        received += 1
        return (await subscription.get()).data

    async with (
        host.run([multiaddr.Multiaddr("/ip4/127.0.0.1/tcp/0")]),
        background_trio_service(pubsub),
        background_trio_service(router),
    ):
        await pubsub.wait_until_ready()
        subscription = await pubsub.subscribe("load")
        await obey(str(host.get_addrs()[0]), connect, send, receive, lambda: received)


if __name__ == "__main__":
    trio.run(main, *sys.argv[2:])
