"""Sends a file of any size to one member, with a progress bar. No other member carries it.

    export RENDEZVOUS_SECRET=$(rendezvous secret)  # Copy this one value to every terminal.
    python send_file.py receive INBOX NEW_FILE [ROUTER]
    python send_file.py send INBOX FILE [ROUTER]

INBOX is any word that both sides agree on. With a ROUTER (HOST:PORT, as `rendezvous dht` prints
it) they stay on that private DHT.
"""

import os
import sys

import trio

import rendezvous

CHUNK_BYTES = 1 << 18
BAR_WIDTH = 40


def show_progress(done, size):
    share = done / size if done < size else 1
    bar = "#" * int(share * BAR_WIDTH)
    print(f"\r[{bar:{BAR_WIDTH}}] {share:4.0%} of {size:,} bytes", end="", file=sys.stderr)


async def find(topic, inbox):
    events = topic.events()
    while True:
        for member in topic.members.values():
            if member.metadata.get("inbox") == inbox:
                return member.id
        await anext(events)


async def send(topic, inbox, path):
    size, done = (await path.stat()).st_size, 0
    async with (
        await path.open("rb") as file,
        await topic.open_stream(await find(topic, inbox)) as stream,
    ):
        show_progress(done, size)
        while chunk := await file.read(CHUNK_BYTES):
            await stream.send_all(chunk)  # This waits while the receiver is behind.
            show_progress(done := done + len(chunk), size)
        await stream.send_eof()
        if not await stream.receive_some():
            raise trio.BrokenResourceError("the receiver did not confirm the file")
    print(f"\nsent {done:,} bytes", file=sys.stderr)


async def receive(topic, inbox, path):
    file = await path.open("xb")  # The sender has no say in the name, and nothing is overwritten.
    try:
        await topic.set_metadata({"inbox": inbox})
        stream = await anext(topic.streams())
        # A stream that is cut short raises an error, so a clean end means the whole file.
        async for chunk in stream:
            await file.write(chunk)
        await file.aclose()
    except BaseException:
        with trio.CancelScope(shield=True):
            await file.aclose()
            await path.unlink()
        raise
    async with stream:
        await stream.send_all(b"saved")


async def main(verb, inbox, path, *routers):
    config = rendezvous.Config(dht_routers=routers or None)
    secret = os.environ["RENDEZVOUS_SECRET"]
    async with rendezvous.open_topic("files", secret=secret, config=config) as topic:
        await {"send": send, "receive": receive}[verb](topic, inbox, trio.Path(path))


if __name__ == "__main__":
    trio.run(main, *sys.argv[1:])
