import contextlib
import subprocess
import sys
from random import Random

import pytest
import trio

from rendezvous import HistoryConfig
from rendezvous._base import cbor
from rendezvous.gossip import codec
from rendezvous.swarm.frames import Frame
from tests.support.lab import until

from .damage import damage_bytes, damage_value, damaged
from .decoders import (
    CALL,
    CBOR,
    COMPARISONS,
    DECODERS,
    DIRECT_FRAMES,
    GOSSIP,
    MEMBER_NEWS,
    RUN_MESSAGES,
    SUCCESSIONS,
    SYNC_REQUESTS,
    TICKET,
)


@pytest.mark.parametrize("name", DECODERS)
def test_a_sample_is_read_and_a_damaged_one_is_read_or_refused(name):
    decoder, random = DECODERS[name], Random(name)
    for sample in decoder.samples:
        assert decoder.read(sample)
    for _ in range(300):
        data = damaged(decoder, random)
        with contextlib.suppress(decoder.refusal):
            decoder.read(data)


async def test_no_frame_from_a_member_stops_a_node(lab):
    settings = {"dht_routers": [], "history": HistoryConfig(retention=60)}
    node = await lab.add(**settings)
    member, witness = [await lab.add(peers=[node.contact], **settings) for _ in range(2)]
    carrier, random = member.swarm.links.carrier, Random(1)
    items = [
        *((kind, TICKET) for kind in (Frame.ADMIT, Frame.ACCEPT)),
        *((Frame.SYNC, {"request": 1, **request}) for request in SYNC_REQUESTS),
        (Frame.SYNC, {"reply": 1, "since": 0, "nodes": b""}),
        *((Frame.COMPARE, each) for each in COMPARISONS),
        (Frame.MEMBERS, MEMBER_NEWS),
        (Frame.ANNOUNCE, [[int(lab.world.epoch // 60), bytes(32)]]),
    ]
    others = [(Frame.SUCCESSIONS, SUCCESSIONS), *((Frame.GOSSIP, codec.encode(m)) for m in GOSSIP)]
    others += [(frame, each.encode()) for frame, each in RUN_MESSAGES.items()] * 3
    others += [(Frame.CALL, CALL), (Frame.ROLL, bytes(20))]
    others += [(Frame.DIRECT, each) for each in DIRECT_FRAMES]
    for _ in range(400):
        while node.id not in member.topic.neighbors:
            await member.topic.join_peers([node.contact])
            await trio.sleep(1)
        if random.random() < 0.5:
            kind, item = random.choice(items)
            frame = kind.header(carrier.channel) + damage_value(cbor.encode(item), CBOR, random)
        else:
            kind, body = random.choice(others)
            frame = damage_bytes(kind.header(carrier.channel) + body, random)
        carrier.admitted[node.id].outlet.send(frame)
        await trio.sleep(0.4)
    await witness.topic.broadcast(b"still here")
    await until(lambda: b"still here" in node.payloads)


_UNDER_A_CAP = """
import contextlib, logging, resource
from tests.parsers.decoders import BENCODE, CBOR, DECODERS, JSON, TOML

logging.disable()
resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
deep, long = 100_000, 1 << 20
excesses = {
    None: [b"\\xff" * 64],
    CBOR: [b"\\x81" * deep, b"\\xa1\\x00" * deep, b"\\x9a" * 5, b"\\x5b" * 9],
    BENCODE: [b"l" * deep, b"d1:a" * deep, b"9" * 18 + b":", b"i" + b"9" * deep + b"e"],
    JSON: [b"[" * deep, b'{"a":' * deep, b"9" * long, b" " * (2 * long)],
    TOML: [b"a=" + b"[" * deep, b"a" + b".a" * deep + b"=1", b"a=" + b"9" * deep, b"#" * long],
}
for name, decoder in DECODERS.items():
    if decoder.refusal and (decoder.notation or name == "frames"):
        for data in excesses[decoder.notation]:
            with contextlib.suppress(decoder.refusal):
                decoder.read(data)
                print(name, "took", data[:20])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_what_is_too_long_or_too_deep_is_refused_under_a_cap_on_memory_and_time(pytestconfig):
    command = [sys.executable, "-c", _UNDER_A_CAP]
    result = subprocess.run(command, capture_output=True, text=True, cwd=pytestconfig.rootpath)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")
