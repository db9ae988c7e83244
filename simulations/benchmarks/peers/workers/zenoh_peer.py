"""Zenoh in peer mode over TLS: reliable and blocking, with no scouting or shared memory."""

import json
import socket
import tempfile
from pathlib import Path

import trio
import trustme
import zenoh
from load import obey


def open_session(tls, **endpoints):
    settings = {
        "mode": "peer",
        "scouting": {"multicast": {"enabled": False}, "gossip": {"enabled": False}},
        "transport": {"shared_memory": {"enabled": False}, "link": {"tls": tls}},
        **{side: {"endpoints": endpoints.get(side, [])} for side in ("listen", "connect")},
    }
    return zenoh.open(zenoh.Config.from_json5(json.dumps(settings)))


async def main(folder):
    authority = trustme.CA()
    certificate = authority.issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path(root := str(folder / "authority"))
    certificate.cert_chain_pems[0].write_to_path(public := str(folder / "certificate"))
    certificate.private_key_pem.write_to_path(private := str(folder / "key"))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        endpoint = f"tls/127.0.0.1:{probe.getsockname()[1]}"
    tls = {"listen_certificate": public, "listen_private_key": private}
    session, subscriber = open_session(tls, listen=[endpoint]), None
    publisher = session.declare_publisher(
        "load",
        congestion_control=zenoh.CongestionControl.BLOCK,
        reliability=zenoh.Reliability.RELIABLE,
    )

    async def connect(contacts):
        nonlocal session, subscriber
        session.close()
        its_endpoint, its_root = contacts[0].split(",")
        session = open_session({"root_ca_certificate": its_root}, connect=[its_endpoint])
        subscriber = session.declare_subscriber("load")

    async def send(payload):
        publisher.put(payload)

    async def receive():
        return subscriber.recv().payload.to_bytes()

    await obey(f"{endpoint},{root}", connect, send, receive)


if __name__ == "__main__":
    trio.run(main, Path(tempfile.mkdtemp()))
