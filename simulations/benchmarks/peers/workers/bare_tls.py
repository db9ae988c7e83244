"""The ceiling: frames over `trio.SSLStream`, with no signature, gossip or queue."""

import trio
from load import obey

from rendezvous.identity import Certificate
from rendezvous.transport.tls import client_context, server_context


async def main():
    (listener,) = await trio.open_tcp_listeners(0, host="127.0.0.1")
    unread, stream = bytearray(), None

    async def accept():
        nonlocal stream
        context = server_context(Certificate.generate())
        stream = trio.SSLStream(await listener.accept(), context, server_side=True)
        await stream.do_handshake()

    async def connect(contacts):
        nonlocal stream
        tcp = await trio.open_tcp_stream("127.0.0.1", int(contacts[0]))
        stream = trio.SSLStream(tcp, client_context())
        await stream.do_handshake()

    async def send(payload):
        await stream.send_all(len(payload).to_bytes(4) + payload)

    async def receive():
        while len(unread) < 4 or len(unread) < (end := 4 + int.from_bytes(unread[:4])):
            unread.extend(await stream.receive_some(1 << 17))
        frame = bytes(unread[4:end])
        del unread[:end]
        return frame

    async with trio.open_nursery() as nursery:
        nursery.start_soon(accept)
        await obey(listener.socket.getsockname()[1], connect, send, receive)
        nursery.cancel_scope.cancel()


if __name__ == "__main__":
    trio.run(main)
