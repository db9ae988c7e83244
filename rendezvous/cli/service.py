"""`join` and `serve`: run a node for its topics, print what happens, and reload on SIGHUP."""

import dataclasses
import hashlib
import itertools
import logging
import os
import re
import signal
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from pathlib import Path

import platformdirs
import trio

from .._base.extras import require
from .._base.tasks import open_background
from ..config import Config
from ..config_file import FILE_VERSION, NODE_SETTINGS
from ..discovery import unreachable_routers
from ..errors import ConfigError, DirectoryInUseError, RendezvousError
from ..events import Message
from ..hub.state import Hub
from ..invitation import Invitation
from ..node import Node, node_parts
from ..peers import Address, is_ip
from ..records.keys import TopicKeys
from ..startup import open_node, own_certificate
from ..topic import Topic, topic_parts
from . import systemd
from .member import send_stdin
from .output import Printer, configure_logging, note
from .seed import open_client, seed_forever
from .settings import (
    SECRET_VARIABLES,
    Secrets,
    Settings,
    TopicSettings,
    describe,
    read_secrets,
)

_MAX_TWINS = 64

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    settings: Settings
    topics: Sequence[tuple[TopicSettings, Secrets]]


def make_plan(
    settings: Settings,
    chosen: TopicSettings | None,
    secret_file: Path | None,
    previous: Path | None,
) -> Plan:
    topics = settings.topics if chosen is None else [chosen]
    if not topics:
        raise ConfigError("no topic given; name one, or list them as [[topic]] in --config")
    if len(topics) > 1 and (secret_file or previous or any(map(os.getenv, SECRET_VARIABLES))):
        raise ConfigError(
            "several topics each need their own secret_file; "
            f"drop the flags for secrets, and unset {' and '.join(SECRET_VARIABLES)}"
        )
    if any(topic.config.interop for topic in topics) and settings.config.iroh is None:
        settings = dataclasses.replace(
            settings, config=dataclasses.replace(settings.config, iroh=True)
        )
    return Plan(settings, [(topic, read_secrets(topic, secret_file, previous)) for topic in topics])


def default_data_dir(topic: str) -> Path:
    """The hash keeps apart names that differ only in what a file name cannot hold."""
    digest = hashlib.sha256(topic.encode(errors="replace")).hexdigest()[:8]
    label = re.sub(r"[^a-z0-9]+", "-", topic.lower())[:40].strip("-") or "topic"
    try:
        return platformdirs.user_data_path("rendezvous", appauthor=False) / f"{label}-{digest}"
    except RuntimeError:
        raise ConfigError("this user has no home directory; give --data-dir") from None


def check_plan(plan: Plan) -> None:
    """All that can be checked without opening a socket or writing a file."""
    settings = plan.settings
    for topic, secrets in plan.topics:
        TopicKeys(topic.name, secrets.current)
    for config in (settings.config, settings.hub):
        own_certificate(config)
    for extra in settings.needed_extras():
        require(extra)
    if settings.seed.url:
        open_client(settings.seed, ())


def check_routers(config: Config, *, is_fatal: bool) -> None:
    """A running node only warns of these, since it may have other ways to find peers."""
    listen = Address.parse(config.listen, to_bind=True)
    routers = [Address.parse(router) for router in config.dht_routers or ()]
    complaints = unreachable_routers(routers, listen) if is_ip(listen.host) else []
    if is_fatal and complaints and len(complaints) == len(routers):
        raise ConfigError(complaints[0])
    for complaint in complaints:
        note(complaint, "warning")


def describe_plan(plan: Plan) -> dict[str, object]:
    settings, node = plan.settings, describe(plan.settings.config)
    if "data_dir" not in node:
        node["data_dir"] = str(default_data_dir(plan.topics[0][0].name))
    topics = [
        {"name": topic.name}
        | {
            k: describe(v)
            for k in ("secret_file", "previous_secret_file")
            if (v := getattr(topic, k))
        }
        | {k: v for k, v in describe(topic.config).items() if k not in NODE_SETTINGS}
        for topic, _ in plan.topics
    ]
    sections = {name: describe(getattr(settings, name)) for name in ("hub", "log", "seed")}
    own = {key: value for key, value in node.items() if key in NODE_SETTINGS}
    return {"version": FILE_VERSION, **own, **sections, "topic": topics}


async def _open_node(
    stack: AsyncExitStack, plan: Plan, *, is_service: bool
) -> tuple[Node, Path | None]:
    """Also returns the data directory, if we chose it."""
    config = plan.settings.config
    topic = plan.topics[0][0].name
    if config.data_dir is None and is_service:
        return await _open_in(stack, config, default_data_dir(topic))
    if config.data_dir is None and config.name is not None:
        # Peers pin a name to its key, and would refuse a new one. No name holds a space.
        try:
            (folder := default_data_dir(f"{topic} {config.name}")).parent.mkdir(
                parents=True, exist_ok=True
            )
            tempfile.TemporaryFile(dir=folder.parent).close()
        except (ConfigError, OSError):
            note("there is nowhere to keep this name's key; give --data-dir", "warning")
        else:
            return await _open_in(stack, config, folder)
    return await stack.enter_async_context(open_node(config)), None


async def _open_in(stack: AsyncExitStack, config: Config, default_dir: Path) -> tuple[Node, Path]:
    for number in itertools.count(1):  # A second service of one topic is a second peer.
        folder = Path(f"{default_dir}-{number}") if number > 1 else default_dir
        try:
            node = await stack.enter_async_context(
                open_node(dataclasses.replace(config, data_dir=folder))
            )
        except DirectoryInUseError:
            if number == _MAX_TWINS:
                raise
        else:
            break
    if folder != default_dir:
        note(
            f"another node is running on {default_dir}, so this one has a separate identity, "
            "without that one's tokens, pins and blocks; stop that one first, or choose with "
            "--data-dir",
            "warning",
        )
    return node, folder


async def run_service(
    printer: Printer, *, plan: Plan, reload: Callable[[], Plan] | None, is_chat: bool
) -> None:
    """With `reload` it is a service, which keeps its identity and reads no stdin."""
    check_plan(plan)
    settings, problem, is_service = plan.settings, None, reload is not None
    configure_logging(settings.log)

    async def print_events(name: str, topic: Topic) -> None:
        async for event in events[name]:
            # A hub's messages are its clients' business, and would fill the service's log.
            if printer.as_json or not (settings.hub.listen and isinstance(event, Message)):
                await printer.event(event, name, labelled=len(topics) > 1)
        printed.release()

    printed = trio.Semaphore(0)
    async with open_background() as printers:
        async with AsyncExitStack() as stack:
            node, folder = await _open_node(stack, plan, is_service=is_service)
            if folder is not None and not is_chat:
                note(f"* the data directory is {folder}")
            topics: dict[str, Topic] = {}
            for each, secrets in plan.topics:
                opening = node.open_topic(
                    each.name,
                    secret=secrets.current,
                    previous_secret=secrets.previous,
                    config=each.config,
                )
                topics[each.name] = await stack.enter_async_context(opening)
            events = {name: topic.events() for name, topic in topics.items()}
            hub = url = None
            if settings.hub.listen is not None:
                from ..hub.server import open_hub  # It needs the hub extra.

                hub, url = await stack.enter_async_context(open_hub(node, topics, settings.hub))
            client = None
            if settings.seed.url is not None:
                entries = node_parts(node).policy.index.added_entries()
                client = await stack.enter_async_context(open_client(settings.seed, entries))
            nursery = await stack.enter_async_context(open_background())
            if client is not None:
                nursery.start_soon(seed_forever, client, node, list(topics.values()))
            if reload is not None:
                await nursery.start(_reload_forever, reload, node, topics, hub)
            first = next(iter(topics.values()))
            if not is_chat:  # There /id shows it.
                await printer.listening(node.id, first.addrs, first.iroh_addrs, url)
            if hub is not None and hub.curl_line is not None and not printer.as_json:
                note(f"* check the hub from another machine: {hub.curl_line}")
            printing = {} if is_chat else topics
            for name, topic in printing.items():
                printers.start_soon(print_events, name, topic)
            if is_service:
                systemd.notify("READY=1")
                stack.callback(systemd.notify, "STOPPING=1")
                await systemd.feed_watchdog()
            each, secrets = plan.topics[0]
            if is_chat:
                from .terminal.chat import run_chat

                invitation = Invitation.to(each.name, secrets.current, each.config)
                config = dataclasses.replace(each.config, data_dir=folder or each.config.data_dir)
                problem = await run_chat(first, events[each.name], config, invitation)
            else:
                problem = await send_stdin(first, is_interop=each.config.interop)
        for _ in printing:
            await printed.acquire()
    if problem:
        raise RendezvousError(problem)


async def _reload_forever(
    load: Callable[[], Plan],
    node: Node,
    topics: dict[str, Topic],
    hub: Hub | None,
    task_status: trio.TaskStatus[None],
) -> None:
    if sys.platform == "win32":  # It has no SIGHUP.
        task_status.started()
        return
    with trio.open_signal_receiver(signal.SIGHUP) as signals:
        task_status.started()
        async for _ in signals:
            try:
                check_plan(plan := load())
                if {topic.name for topic, _ in plan.topics} != set(topics):
                    raise ConfigError("the list of topics has changed, which needs a restart")
                for topic, secrets in plan.topics:
                    topics[topic.name].change_secret(
                        secrets.current, previous_secret=secrets.previous
                    )
                    if (members := topic_parts(topics[topic.name]).swarm.members) is not None:
                        members.set_metadata(topic.config.metadata)
                node_parts(node).policy.reconfigure(plan.settings.config.trust)
                if hub is not None:
                    hub.config = dataclasses.replace(hub.config, wallets=plan.settings.hub.wallets)
            except RendezvousError as error:
                _log.error("not reloaded: %s", error)
            else:
                note("* reloaded the secrets, the trust settings and the metadata")
