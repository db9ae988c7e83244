"""What `join` does with its standard input."""

from .._base.tasks import Bell, open_background
from ..topic import Topic
from .lines import LineSplitter, read_stdin
from .output import note


async def send_stdin(topic: Topic, *, is_interop: bool) -> str | None:
    """Returns what went wrong, if anything did."""
    splitter = LineSplitter(limit := topic.max_message_bytes)
    number = skipped = 0
    queued = Bell()

    async def confirm_as_we_go() -> None:
        # Rust peers confirm only when asked, so one that read all and left would count as a loss.
        flushed = 0
        while True:
            while flushed == number:
                await queued.wait()
            flushed = number
            await topic.flush()

    async with open_background() as nursery:
        if is_interop:
            nursery.start_soon(confirm_as_we_go)
        while True:
            data = await read_stdin()
            for line in splitter.feed(data):
                if line is None:
                    skipped += 1
                    note(f"line {number + 1} is over {limit:,} bytes", "warning")
                else:
                    await topic.broadcast(line)
                number += 1
            queued.ring()
            if not data:
                break
    if not await topic.flush():
        return "every neighbour left before confirming the last lines; send them again"
    return f"{skipped} line(s) were too long to send; split them" if skipped else None
