"""`join` and `serve`: be a member of a topic, and print what happens."""

import trio

from ..config import Config
from ..errors import RendezvousError
from ..node import open_topic
from ..tasks import Bell, open_background
from ..topic import Topic
from .lines import LineSplitter, read_stdin
from .output import Printer, note


async def be_member(
    printer: Printer,
    *,
    name: str,
    secret: str | bytes,
    previous_secret: str | bytes | None,
    config: Config,
    send_stdin: bool,
) -> None:
    printed = trio.Event()

    async def print_events(topic: Topic) -> None:
        async for event in topic.events():
            await printer.event(event)
        printed.set()

    async with open_background() as nursery:
        async with open_topic(
            name, secret=secret, previous_secret=previous_secret, config=config
        ) as topic:
            await printer.listening(topic.id, topic.addrs, topic.iroh_addrs)
            nursery.start_soon(print_events, topic)
            if not send_stdin:
                await trio.sleep_forever()
            problem = await _send_stdin(topic)
        await printed.wait()
    if problem:
        raise RendezvousError(problem)


async def _send_stdin(topic: Topic) -> str | None:
    """Returns what went wrong, if anything did."""
    splitter = LineSplitter(limit := topic.max_message_bytes)
    number = skipped = 0
    queued = Bell()

    async def confirm_as_we_go() -> None:
        # Otherwise neighbours that read everything and then left would count as a loss.
        flushed = 0
        while True:
            while flushed == number:
                await queued.wait()
            flushed = number
            await topic.flush()

    async with open_background() as nursery:
        nursery.start_soon(confirm_as_we_go)
        while True:
            data = await read_stdin()
            for line in splitter.feed(data):
                if line is None:
                    skipped += 1
                    note(f"warning: line {number + 1} is over {limit:,} bytes")
                else:
                    await topic.broadcast(line)
                number += 1
            queued.ring()
            if not data:
                break
    if not await topic.flush():
        return "every neighbour left before confirming the last lines; send them again"
    return f"{skipped} line(s) were too long to send; split them" if skipped else None
