"""`members`: joins a topic without being listed, and prints who is there."""

import shlex
from contextlib import AsyncExitStack

import trio

from .._base.tasks import open_background
from ..config import Config
from ..environment import Environment
from ..errors import RendezvousError
from ..events import State, Status
from ..hub.shapes import member_fields
from ..node import node_parts
from ..startup import start_node
from ..topic import topic_parts
from .output import Printer
from .seed import open_client, seed_forever
from .settings import ClientConfig, Secrets


async def show_members(
    printer: Printer,
    *,
    name: str,
    secrets: Secrets,
    config: Config,
    seed: ClientConfig,
    seconds: float,
) -> None:
    async with AsyncExitStack() as stack:
        node = await stack.enter_async_context(start_node(config, Environment(is_onlooker=True)))
        topic = await stack.enter_async_context(
            node.open_topic(name, secret=secrets.current, previous_secret=secrets.previous)
        )
        if seed.url is not None:
            entries = node_parts(node).policy.index.added_entries()
            client = await stack.enter_async_context(open_client(seed, entries))
            nursery = await stack.enter_async_context(open_background())
            nursery.start_soon(seed_forever, client, node, [topic])
        with trio.move_on_after(seconds) as wait:
            if (keeper := topic_parts(topic).swarm.members) is not None:
                await keeper.wait_settled()
        members, status = topic.members, topic.status
    for member in sorted(members.values(), key=lambda each: (each.name or "", each.id)):
        pairs = [shlex.quote(f"{key}={value}") for key, value in sorted(member.metadata.items())]
        text = " ".join([member.id.hex(), member.name or "-", *pairs])
        await printer.result(text, "member", **member_fields(member))
    if not members:
        raise RendezvousError(_why_nobody(status, seconds, has_settled=not wait.cancelled_caught))
    if wait.cancelled_caught:
        await printer.wait_written()
        raise RendezvousError(f"the list was not complete after {seconds:g} s; raise --timeout")


def _why_nobody(status: Status, seconds: float, *, has_settled: bool) -> str:
    if has_settled:
        return "nobody is listed; those who are here have presence off, or are not trusted"
    if status.state is State.JOINED:
        return (
            f"a peer was reached, but sent no list in {seconds:g} s; "
            "upgrade it if it runs release 0.1.0, or raise --timeout"
        )
    return f"no member was found in {seconds:g} s: {status.detail}"
