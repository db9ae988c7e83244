"""DHT servers that we did not write. Each runs until its input ends."""

import asyncio
import sys
from pathlib import Path

from kademlia.network import Server
from load import say

sys.path.insert(0, str(Path(__file__).parents[4]))

from tests.support.libtorrent_dht import LibtorrentDht, start_session


def network(size):
    with LibtorrentDht(int(size), (6881, 25401)) as dht:  # Where the Rust reference looks.
        say("listening", ports=dht.ports)
        sys.stdin.read()


def libtorrent(*others):
    session, port = start_session()
    for other in others:
        session.add_dht_node(("127.0.0.1", int(other)))
    session.apply_settings({"alert_mask": 0})
    say("listening", port=port)
    sys.stdin.read()


def kademlia(*_):
    async def serve():
        await (server := Server()).listen(0, "127.0.0.1")
        say("listening", port=server.transport.get_extra_info("sockname")[1])
        await asyncio.to_thread(sys.stdin.read)

    asyncio.run(serve())


if __name__ == "__main__":
    {"network": network, "libtorrent": libtorrent, "kademlia": kademlia}[sys.argv[1]](*sys.argv[2:])
