"""pyzmq over TCP with CURVE. PUSH blocks when its queue is full, where PUB would drop."""

import trio
import zmq
from load import obey


async def main():
    context = zmq.Context()
    push, pull = context.socket(zmq.PUSH), context.socket(zmq.PULL)
    public, push.curve_secretkey = zmq.curve_keypair()
    push.curve_server = True
    port = push.bind_to_random_port("tcp://127.0.0.1")

    async def connect(contacts):
        its_port, its_key = contacts[0].split(",")
        pull.curve_publickey, pull.curve_secretkey = zmq.curve_keypair()
        pull.curve_serverkey = bytes.fromhex(its_key)
        pull.connect(f"tcp://127.0.0.1:{its_port}")

    async def send(payload):
        push.send(payload)

    async def receive():
        return pull.recv()

    await obey(f"{port},{public.hex()}", connect, send, receive)


if __name__ == "__main__":
    trio.run(main)
