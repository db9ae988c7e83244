"""`doctor`: checks what a node needs, and names the cure for each thing that is missing."""

import dataclasses
import os
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing, closing
from pathlib import Path
from typing import Any, NamedTuple

import trio

from .._base.clock import EARLIEST_PLAUSIBLE_TIME
from .._base.ed25519 import KEY_BYTES, KeyPair
from .._base.extras import EXTRAS, install_command, is_installed
from ..config import Config
from ..dht import PUBLIC_ROUTERS, Dht, MutableItem
from ..discovery import open_dht
from ..environment import Environment
from ..errors import RendezvousError
from ..events import State
from ..history import HistoryConfig
from ..identity import TrustConfig
from ..identity.database import TrustDatabase
from ..identity.keystore import open_keys
from ..peers import Reach, reach
from ..records.keys import is_weak
from ..startup import own_certificate, start_node, wants_iroh
from ..transport.iroh_endpoint import open_iroh
from .output import Printer
from .settings import Secrets, Settings, TopicSettings, on_spare_port, read_secrets

_ROUTER_SECONDS = 4.0
_TOPIC_SECONDS = 20.0


class Finding(NamedTuple):
    check: str
    result: str
    """`ok`, `note` or `failed`."""
    detail: str


async def examine(
    printer: Printer, *, settings: Settings, topic: TopicSettings | None, secret_file: Path | None
) -> None:
    failures = 0
    async with aclosing(_findings(settings, topic, secret_file)) as findings:
        async for check, result, detail in findings:
            failures += result == "failed"
            text = f"{result:6} {check:12} {detail}"
            await printer.result(text, "check", check=check, result=result, detail=detail)
    if failures:
        raise RendezvousError(f"{failures} check(s) failed; each line above names its cure")


async def _findings(
    settings: Settings, topic: TopicSettings | None, secret_file: Path | None
) -> AsyncGenerator[Finding, None]:
    config = settings.config
    for extra in EXTRAS:
        if is_installed(extra):
            yield Finding("extras", "ok", f"{extra} is installed")
        else:
            result = "failed" if extra in settings.needed_extras() else "note"
            yield Finding("extras", result, f"{extra} is missing; {install_command(extra)}")
    yield _check_keys(config)
    secrets = None
    try:
        secrets = read_secrets(topic or settings.topic(""), secret_file, None)
        yield _check_secret(secrets)
    except RendezvousError as error:
        yield Finding("secret", "failed" if topic or secret_file else "note", str(error))
    if time.time() < EARLIEST_PLAUSIBLE_TIME:
        yield Finding("clock", "failed", "it is years behind; set it, for example with NTP")
    # The configured port and directory may belong to a node that is running.
    spare: dict[str, Any] = {
        "listen": on_spare_port(config),
        "data_dir": None,
        "name": None,
    }
    has_iroh = False
    if wants_iroh(config):
        yield (relay := await _check_relay(dataclasses.replace(config, **spare)))
        has_iroh = relay.result != "failed"
    for finding in await _check_dht(dataclasses.replace(config, **spare), has_iroh=has_iroh):
        yield finding
    if topic is None or secrets is None:
        yield Finding("clock", "note", "only a peer can vouch for it; name a topic that has one")
    else:
        for finding in await _check_topic(
            topic, secrets, dataclasses.replace(topic.config, **spare, advertise=())
        ):
            yield finding


def _check_keys(config: Config) -> Finding:
    try:
        own_certificate(config)
        if config.data_dir is None or not any(Path(config.data_dir).glob("keys/node.*")):
            return Finding("keys", "note", "there are none yet; `serve` and `id` make them")
        folder = Path(config.data_dir)
        with open_keys(folder, Environment().random) as keys, closing(TrustDatabase(folder)):
            key = keys.load().keys.public
        for path in folder.glob("keys/*.key*"):
            if os.name == "posix" and path.stat().st_mode & 0o077:
                return Finding("keys", "failed", f"others can read {path}; chmod 600 it")
    except RendezvousError as error:
        return Finding("keys", "failed", str(error))
    return Finding("keys", "ok", f"this node is {key.hex()}")


def _check_secret(secrets: Secrets) -> Finding:
    secret = secrets.current
    if is_weak(secret.encode(errors="replace") if isinstance(secret, str) else secret):
        return Finding("secret", "failed", "it is easy to guess; make one with `rendezvous secret`")
    return Finding("secret", "ok", "it is long and varied")


async def _check_relay(config: Config) -> Finding:
    try:
        host = (await Environment().resolve_listen(config.listen)).host
        keys, is_public = KeyPair(os.urandom(KEY_BYTES)), config.dht_routers is None
        async with open_iroh(keys, host, config.relay, is_public=is_public) as iroh:
            if (watch := iroh.relay_watch) is None:
                return Finding("relay", "note", "there is none; to get through NAT, give --relay")
            await watch.check()
    except RendezvousError as error:
        return Finding("relay", "failed", str(error))
    if watch.fault:
        return Finding("relay", "failed", watch.fault)
    return Finding("relay", "ok", f"{watch.name or 'a public relay'} took our connection")


async def _check_dht(config: Config, *, has_iroh: bool) -> list[Finding]:
    routers = PUBLIC_ROUTERS if config.dht_routers is None else config.dht_routers
    if not routers or (config.lan and config.dht_routers is None):
        return [Finding("routers", "note", "this node uses no DHT")]
    answering: dict[str, bool] = dict.fromkeys(routers, False)

    async def call(router: str) -> None:
        async with open_dht(dataclasses.replace(config, dht_routers=[router])) as dht:
            with trio.move_on_after(_ROUTER_SECONDS):
                await dht.wait_contact()
                answering[router] = True

    async with trio.open_nursery() as calls:
        for router in answering:
            calls.start_soon(call, router)
    cure = "does not answer; check its name and port, and that UDP is allowed out"
    dead = "note" if any(answering.values()) else "failed"
    findings = [
        Finding("routers", "ok", f"{router} answers")
        if answers
        else Finding("routers", dead, f"{router} {cure}")
        for router, answers in answering.items()
    ]
    if any(answering.values()):
        async with open_dht(config) as dht:
            findings += [await _check_storage(dht), _check_address(dht, config, has_iroh=has_iroh)]
    return findings


async def _check_storage(dht: Dht) -> Finding:
    keys = KeyPair(os.urandom(KEY_BYTES))
    item = MutableItem.sign(keys, b"doctor", 1, os.urandom(900))
    taken = await dht.put(item)
    if item in [found async for found in dht.get(keys.public, item.salt)]:
        return Finding("put and get", "ok", f"{taken} node(s) took a value, and it came back")
    cure = "check that UDP packets of 1,400 bytes pass, and that the DHT's nodes store items"
    return Finding("put and get", "failed", f"a value did not come back; {cure}")


def _check_address(dht: Dht, config: Config, *, has_iroh: bool) -> Finding:
    seen, sources = dht.external_host, Environment().network.source_host
    if seen is None:
        return Finding("address", "note", "the DHT does not say how it sees us; set --advertise")
    if seen in (dht.address.host, *(sources(contact.address) for contact in dht.contacts()[:1])):
        where = {Reach.WORLD: "anyone", Reach.SITE: "this network"}.get(reach(seen), "this machine")
        return Finding(
            "address",
            "ok",
            f"seen as {seen}, with no NAT; {where} can dial in if no firewall stops it",
        )
    if config.advertise or has_iroh:
        return Finding("address", "ok", f"seen as {seen}, behind NAT, with a way through it")
    cure = (
        "forward the TCP port of --listen and set --advertise, or use iroh with a relay that works"
    )
    return Finding(
        "address", "note", f"seen as {seen}, behind NAT, so we can only dial out; {cure}"
    )


async def _check_topic(topic: TopicSettings, secrets: Secrets, config: Config) -> list[Finding]:
    config = dataclasses.replace(
        config, history=HistoryConfig(), trust=TrustConfig(), presence=False
    )
    async with (
        start_node(config, Environment(is_onlooker=True)) as node,
        node.open_topic(topic.name, secret=secrets.current) as opened,
    ):
        with trio.move_on_after(_TOPIC_SECONDS):
            async for _ in opened.events():
                # Nobody here is not the last word, while far minutes may yet show a wrong clock.
                if opened.status.state not in (State.SEARCHING, State.NOBODY_HERE):
                    break
        state, detail = opened.status.state, opened.status.detail
    if state is State.CLOCK_SKEW:
        return [Finding("clock", "failed", detail)]
    if state in (State.JOINED, State.NOT_TRUSTED):
        strict = ", though it does not list the doctor's throwaway key" * (
            state is State.NOT_TRUSTED
        )
        return [
            Finding("topic", "ok", f"a peer was reached and has our secret{strict}"),
            Finding("clock", "ok", "it is close enough to that peer's"),
        ]
    return [Finding("topic", "note" if state is State.NOBODY_HERE else "failed", detail)]
