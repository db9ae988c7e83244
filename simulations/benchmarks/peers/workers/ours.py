"""Rendezvous with its defaults, but for where it listens and which DHT it uses."""

import os
import sys
import tempfile

import trio
from load import next_command, obey, say

import rendezvous
from rendezvous.peers import IrohRoute

SECRET = os.environ["RENDEZVOUS_SECRET"]


def config(*routers, **settings):
    return rendezvous.Config(listen="127.0.0.1:0", dht_routers=routers, **settings)


async def gossip(option=None):
    async def connect(contacts):
        peer = rendezvous.Peer.parse(contacts[-1])
        if option == "iroh":  # With no TCP address, only iroh can reach it.
            peer = rendezvous.Peer(peer.id, iroh=IrohRoute(peer.addrs))
        await topic.join_peers([peer])
        await topic.wait_joined()
        assert topic.statistics().neighbors[0].transport == ("iroh" if option == "iroh" else "tls")

    async def receive():
        return (await anext(messages)).payload

    def signatures():
        counts = topic.statistics()
        return counts.envelopes_received - counts.envelopes_duplicate

    settings = {"iroh": option == "iroh"}
    if option == "history":
        history = rendezvous.HistoryConfig(retention=86400)
        settings |= {"history": history, "data_dir": tempfile.mkdtemp()}
    async with rendezvous.open_topic("load", secret=SECRET, config=config(**settings)) as topic:
        messages, address = topic.messages(), (topic.iroh_addrs or topic.addrs)[0]
        await obey(f"{topic.id}@{address}", connect, topic.broadcast, receive, signatures)


async def discover(name, router):
    say("listening")
    await next_command()
    async with rendezvous.open_topic(name, secret=SECRET, config=config(router)) as topic:
        await topic.wait_joined()
        say("neighbor_up")
        await next_command()


if __name__ == "__main__":
    trio.run({"gossip": gossip, "discover": discover}[sys.argv[1]], *sys.argv[2:])
