"""Records on the local network, by mDNS.

Each is the same sealed value that would go to the DHT, in the TXT data of a service whose name is
random. So the network sees that someone uses Rendezvous, but not the topic, the key or the secret.
"""

import base64
import secrets
import threading
from collections import Counter, OrderedDict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from random import Random
from typing import Any

import ifaddr
import trio

from .._base.ed25519 import KeyPair
from .._base.extras import require
from .._base.tables import drop_oldest
from ..errors import ProtocolError, StartupError
from ..peers import Reach, is_ip, reach
from ._store import Describe, Fetched, Found, Published
from .keys import TopicKeys
from .record import Record, sign_record, verify_record
from .sealing import open_value, seal_value

SERVICE_TYPE = "_rendezvous._tcp.local."

_MAX_SERVICES = 256
_KEPT_SECONDS = 150.0
_FIRST_ANSWERS_SECONDS = 0.3
_PIECE = 240


class Lan:
    """zeroconf runs in a thread of its own. What it hears lands in a table that we only read."""

    def __init__(self, zeroconf: Any, hosts: list[str]) -> None:
        self.hosts = hosts
        self._zeroconf = zeroconf
        self._lock = threading.Lock()
        self._names: OrderedDict[str, None] = OrderedDict()
        self._ours: list[tuple[float, Any]] = []
        self._listening_at = trio.current_time() + _FIRST_ANSWERS_SECONDS

    def note(self, name: str, state_change: Any, **_: object) -> None:
        with self._lock:
            self._names.pop(name, None)
            if state_change.name != "Removed":
                self._names[name] = None
                drop_oldest(self._names, _MAX_SERVICES)

    async def values(self, minute: int) -> list[bytes]:
        from zeroconf import ServiceInfo

        await trio.sleep_until(self._listening_at)
        with self._lock:
            names = list(self._names)
        found = []
        for name in names:
            with suppress(Exception):  # zeroconf has many ways to refuse a stranger's service.
                (info := ServiceInfo(SERVICE_TYPE, name)).load_from_cache(self._zeroconf)
                text = info.properties
                if text.get(b"v") == b"1" and text.get(b"m") == b"%d" % minute:
                    found.append(
                        base64.b64decode(b"".join(text.get(b"%d" % n) or b"" for n in range(6)))
                    )
        return found

    async def offer(self, minute: int, value: bytes) -> None:
        from zeroconf import ServiceInfo

        text, label = base64.b64encode(value), secrets.token_hex(8)
        pieces = {
            str(n): text[at : at + _PIECE] for n, at in enumerate(range(0, len(text), _PIECE))
        }
        info = ServiceInfo(
            SERVICE_TYPE,
            f"{label}.{SERVICE_TYPE}",
            port=9,  # The real one is inside the seal.
            properties={"v": "1", "m": str(minute), **pieces},
            server=f"{label}.local.",
            parsed_addresses=self.hosts,
        )
        now = trio.current_time()
        expired = [old for until, old in self._ours if until <= now]
        self._ours = [
            *(entry for entry in self._ours if entry[0] > now),
            (now + _KEPT_SECONDS, info),
        ]

        def change() -> None:
            self._zeroconf.register_service(info, cooperating_responders=True)
            for old in expired:
                self._zeroconf.unregister_service(old)

        await trio.to_thread.run_sync(change, abandon_on_cancel=True)


@asynccontextmanager
async def open_lan(host: str) -> AsyncIterator[Lan]:
    """On the interface that has `host`, or on every IPv4 one if that is empty or a wildcard."""
    require("lan")
    import zeroconf

    hosts = [host]
    if not host or not reach(host):
        ips = (ip.ip for adapter in ifaddr.get_adapters() for ip in adapter.ips)
        hosts = [
            ip for ip in ips if isinstance(ip, str) and is_ip(ip) and reach(ip) > Reach.MACHINE
        ]
    try:
        responder = await trio.to_thread.run_sync(lambda: zeroconf.Zeroconf(hosts or ["127.0.0.1"]))
    except (OSError, RuntimeError) as error:
        raise StartupError(
            f"cannot use mDNS on the local network: {error}; check --listen"
        ) from None
    try:
        lan = Lan(responder, hosts or ["127.0.0.1"])
        browser = zeroconf.ServiceBrowser(responder, SERVICE_TYPE, handlers=[lan.note])
        try:
            yield lan
        finally:
            browser.cancel()
    finally:
        with trio.move_on_after(0.4, shield=True):
            await trio.to_thread.run_sync(responder.close, abandon_on_cancel=True)


class LanRecordStore:
    def __init__(self, lan: Lan, topic: TopicKeys, keys: KeyPair, random: Random) -> None:
        self.counts: Counter[str] = Counter()
        self._lan = lan
        self._topic = topic
        self._keys = keys
        self._random = random
        self._published_in: int | None = None
        self._foreign: OrderedDict[bytes, None] = OrderedDict()

    @property
    def id(self) -> bytes:
        return self._keys.public

    async def fetch(self, minute: int, found: Found) -> Fetched:
        """What will not open is another topic's here, and no sign of a wrong secret."""
        records = []
        for value in await self._lan.values(minute):
            if value in self._foreign:
                continue
            try:
                signed = open_value(value, self._topic.minute_secret(minute))
                records.append(
                    Record(minute, 0, verify_record(signed, self._topic.topic_hash, minute))
                )
            except ProtocolError:
                self._foreign[value] = None
                drop_oldest(self._foreign, 2 * _MAX_SERVICES)
                await trio.lowlevel.checkpoint()
            else:
                await found.send(records[-1])
        return Fetched(tuple(records))

    async def publish(self, minute: int, describe: Describe, found: Found) -> Published:
        await self.fetch(minute, found)  # A turn is also when a split is noticed.
        if minute != self._published_in:
            signed = sign_record(self._keys, self._topic.topic_hash, minute, await describe())
            await self._lan.offer(
                minute, seal_value(signed, self._topic.sealing_keys(minute), self._random)
            )
            self._published_in = minute
            self.counts["published"] += 1
        return Published.STORED
