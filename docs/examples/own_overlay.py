"""The actors inside another trio application, over that application's own overlay.

The overlay is a toy: plain TCP, on which each side just states its id. Rendezvous supplies the
discovery and nothing else. Run it with no arguments; it starts a local DHT and three members.
"""

import secrets

import trio

import rendezvous
from rendezvous import Address, Id, NeighborDown, NeighborUp, Peer, actors
from rendezvous.testing import open_local_dht


class TcpMesh:
    """Has the five methods of `rendezvous.actors.Swarm`."""

    def __init__(self, nursery, id, address):
        self._nursery = nursery
        self._me = Peer(id, (address,))
        self._streams = {}
        self._changed, self._changes = trio.open_memory_channel(64)

    def local_peer(self):
        return self._me

    def neighbors(self):
        return [Peer(id) for id in set(self._streams.values())]

    def recent_hashes(self):
        return []

    def events(self):
        return self._changes

    async def join_peers(self, peers):
        for peer in peers:
            for address in peer.addrs[:1]:
                self._nursery.start_soon(self.talk, await trio.open_tcp_stream(*address))

    async def talk(self, stream):
        async with stream:
            try:
                await stream.send_all(self._me.id)
                self._streams[stream] = peer = Id(await stream.receive_some(32))
                await self._changed.send(NeighborUp(peer))
                await stream.receive_some()  # The application's own protocol would run here.
            except trio.BrokenResourceError:
                pass
            if (peer := self._streams.pop(stream, None)) is not None:
                await self._changed.send(NeighborDown(peer, "closed"))


async def member(name, secret, config, joined):
    async with (
        rendezvous.open_record_store("my-app", secret=secret, config=config) as store,
        trio.open_nursery() as nursery,
    ):
        listeners = await trio.open_tcp_listeners(0, host="127.0.0.1")
        mesh = TcpMesh(nursery, store.id, Address(*listeners[0].socket.getsockname()))
        nursery.start_soon(trio.serve_listeners, mesh.talk, listeners)

        async with actors.open_channels(mesh, store) as channels:
            nursery.start_soon(actors.bootstrap, channels)
            nursery.start_soon(actors.publisher, channels)
            nursery.start_soon(actors.bubble_merge, channels)
            nursery.start_soon(actors.message_overlap_merge, channels)
            async for report in channels.reports:
                if isinstance(report, rendezvous.Status) and report.state == "joined":
                    await joined.send(name)


async def main():
    secret = secrets.token_bytes(32)
    joined, arrivals = trio.open_memory_channel(3)
    with trio.fail_after(30):
        async with open_local_dht() as dht, trio.open_nursery() as nursery:
            for name in ("one", "two", "three"):
                nursery.start_soon(member, name, secret, dht.config(), joined)
            for _ in range(3):
                print(await arrivals.receive(), "has a neighbour")
            nursery.cancel_scope.cancel()


if __name__ == "__main__":
    trio.run(main)
