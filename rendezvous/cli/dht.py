"""`dht` and `records`: serve the DHT, and look into it."""

import base64
import dataclasses
import datetime
import time

import trio

from .._base.clock import unix_minute
from ..config import Config
from ..discovery import open_dht, open_record_store
from ..environment import Environment
from ..errors import RendezvousError
from ..reachability import OwnAddresses
from ..records import Fetched, Record
from .output import Printer, short


async def serve_dht(printer: Printer, *, config: Config) -> None:
    environment = Environment()
    serving = dataclasses.replace(config.dht, serve=True, serve_after=0)
    async with open_dht(dataclasses.replace(config, dht=serving), environment) as dht:
        await printer.listening(
            dht.id, OwnAddresses(dht.address, config, dht, environment.network)()
        )
        await trio.sleep_forever()


class _Discard(trio.abc.SendChannel[Record]):
    async def send(self, value: Record) -> None:
        await trio.lowlevel.checkpoint()

    async def aclose(self) -> None:
        await trio.lowlevel.checkpoint()


async def show_records(
    printer: Printer, *, name: str, secret: str | bytes, config: Config, minutes: int
) -> None:
    results: dict[int, Fetched] = {}
    limiter = trio.CapacityLimiter(4)
    async with open_record_store(name, secret=secret, config=config) as store:

        async def fetch(minute: int) -> None:
            async with limiter:
                if all(result.reachable for result in results.values()):
                    results[minute] = await store.fetch(minute, _Discard())

        async with trio.open_nursery() as nursery:
            now = unix_minute(time.time())
            for minute in range(now, max(now - minutes, -1), -1):
                nursery.start_soon(fetch, minute)
    records = [record for minute in sorted(results) for record in results[minute].records]
    for record in records:
        await _print_record(printer, record)
    if not all(result.reachable for result in results.values()):
        raise RendezvousError("no DHT node answers; check --dht, and that UDP is allowed")
    unreadable = sum(result.unreadable for result in results.values())
    text = f"{len(records)} record(s) in the last {minutes} minute(s)"
    if unreadable:
        text += f", and {unreadable} that this secret cannot open"
    await printer.remark(text, "summary", records=len(records), unreadable=unreadable)


async def _print_record(printer: Printer, record: Record) -> None:
    content, publisher = record.content, record.content.publisher
    moment = datetime.datetime.fromtimestamp(record.minute * 60, datetime.UTC)
    addrs = list(map(str, publisher.addrs))
    where = "(it has left)" if content.withdrawn else ",".join(addrs) or "-"
    await printer.result(
        f"{moment:%H:%M} UTC  slot {record.slot}  {publisher.id.hex()}@{where}  "
        f"neighbours: {' '.join(short(peer.id) for peer in content.peers) or 'none'}",
        "record",
        minute=record.minute,
        slot=record.slot,
        publisher=publisher.id.hex(),
        addrs=addrs,
        iroh_addrs=list(map(str, publisher.iroh.addrs if publisher.iroh else ())),
        relay=publisher.iroh and publisher.iroh.relay,
        interop=publisher.interop,
        spki=publisher.spki and publisher.spki.hex(),
        peers=[peer.id.hex() for peer in content.peers],
        message_hashes=[digest.hex() for digest in content.message_hashes],
        payload_base64=base64.b64encode(publisher.payload).decode(),
    )
