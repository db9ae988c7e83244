"""Every decoder of ours, with inputs that it takes and the error with which it may refuse."""

import contextlib
import functools
import json
import tempfile
import tomllib
from collections.abc import Callable
from pathlib import Path
from random import Random
from typing import NamedTuple

import cbor2
import tomli_w
import trio

from rendezvous import Address, ConfigError, Member, Peer, StartupError, read_secret, sim
from rendezvous._base import cbor, secp256k1
from rendezvous._base.bencode import bdecode, bencode
from rendezvous._base.durations import parse_duration
from rendezvous.chat.canonical import Fields
from rendezvous.chat.membership import merge
from rendezvous.chat.wallet import parse_address
from rendezvous.cli.hub_address import hub_settings, hub_url
from rendezvous.cli.lines import LineSplitter
from rendezvous.cli.settings import load_settings
from rendezvous.dht import DhtConfig, MutableItem, krpc
from rendezvous.dht.saved import load_contacts
from rendezvous.dht.server import Server
from rendezvous.dht.storage import Tokens
from rendezvous.errors import LinkError, ProtocolError, UntrustedError
from rendezvous.gossip import codec, messages
from rendezvous.gossip.run_messages import Forgot, Jump, Note, Notes, Piece, Stop, Want
from rendezvous.history import released_sync, sync
from rendezvous.history.fetch import Puller
from rendezvous.history.files import ClockFile
from rendezvous.hub._replays import load_marks
from rendezvous.hub._vouchers import Vouchers
from rendezvous.hub.connection import HubError, hub_host, parse_object
from rendezvous.identity import Certificate
from rendezvous.identity.certificate import spki_of
from rendezvous.identity.entries import parse_fingerprint
from rendezvous.identity.key_files import parse_key_file
from rendezvous.identity.names import parse_name, skeleton
from rendezvous.identity.peer_list import ListedPeer, sign_peer_list, verify_peer_list
from rendezvous.identity.succession import Succession, pack_successions, unpack_successions
from rendezvous.interop.routes import decode_route, encode_route
from rendezvous.invitation import Invitation, read_invitation, seal
from rendezvous.messages.batch import sign_batch
from rendezvous.messages.envelope import (
    encode_envelope,
    encode_numbered,
    encode_proof,
    open_envelope,
    open_numbered,
    open_proof,
)
from rendezvous.messages.group_change import Kind, Operation
from rendezvous.messages.kinds import Scope
from rendezvous.messages.numbering import Span, label_for, series_of
from rendezvous.peers import IrohRoute
from rendezvous.presence import words
from rendezvous.presence.comparison import read_words
from rendezvous.presence.roll_call import decode_roll
from rendezvous.records import RecordContent
from rendezvous.records.record import sign_record, verify_record
from rendezvous.records.sealing import open_value, seal_value
from rendezvous.sim.trace import read_header
from rendezvous.swarm.admission import decode_ticket
from rendezvous.swarm.announcements import decode_announcements
from rendezvous.swarm.frames import Frame
from rendezvous.swarm.matching import POINTS, TAGS, Answer, Question
from rendezvous.swarm.remembered import decode_members
from rendezvous.transport.bulk import Reassembly
from rendezvous.transport.framing import FrameReader
from rendezvous.transport.handshake import Handshake, _read_hello
from tests.support.logs import KEYS, NOW, TOPIC, batch, open_log

from . import conversations
from .conversations import series


class Notation(NamedTuple):
    loads: Callable
    dumps: Callable


CBOR = Notation(cbor2.loads, cbor2.dumps)
BENCODE = Notation(bdecode, bencode)
JSON = Notation(json.loads, lambda item: json.dumps(item).encode())
TOML = Notation(lambda data: tomllib.loads(data.decode()), lambda t: tomli_w.dumps(t).encode())


class Decoder(NamedTuple):
    read: Callable[[bytes], object]
    refusal: type[Exception] | tuple[()]
    samples: list[bytes]
    notation: Notation | None = None


HERE = Address("127.0.0.1", 4000)
PEER = Peer(KEYS.public, (HERE,), b"s" * 32, b"payload", IrohRoute((HERE,), "https://relay.test"))
INFO = messages.PeerInfo(KEYS.public, cbor.encode(PEER.route()))
GOSSIP = [
    messages.Gossip.of(encode_envelope(batch([1, 2], size=8)), 3),
    messages.IHave(((bytes(32), 300),)),
    messages.Graft(bytes(32), 1),
    messages.Prune(),
    messages.Join(INFO.data),
    messages.ForwardJoin(INFO, 3),
    messages.Shuffle(KEYS.public, (INFO, INFO), 2),
    messages.ShuffleReply((INFO,)),
    messages.Neighbor(True, INFO.data),
    messages.Disconnect(True),
]
_SPAN = Span(series_of(KEYS.public, Scope.SWARM) + bytes(8), 5, 7)
_NUMBERED = sign_batch(KEYS, TOPIC, batch([1, 2], size=8), label_for(_SPAN.run, _SPAN.first))
_CONTENT = encode_numbered(_NUMBERED)
RUN_MESSAGES = {
    Frame.NOTES: Notes(True, [Note(_SPAN.run, 7, 5, 5, True)]),
    Frame.WANT: Want(_SPAN.run, 1, 5, 0),
    Frame.STOP: Stop(_SPAN.run),
    Frame.FORGOT: Forgot(_SPAN.run),
    Frame.PIECE: Piece(1, 5, 7, 7, 300, len(_CONTENT), 0, _CONTENT),
    Frame.JUMP: Jump(1, 5, [(5, 300)], encode_proof(_NUMBERED)),
}
SUCCESSIONS = pack_successions((Succession.sign(type(KEYS)(b"o" * 32), KEYS),))
TICKET = {"minute": 5, "proofs": [bytes(32)], "age": 7, "name": "me", "secret_only": ["a*"]}
_WIDE_TICKET = {
    "minute": 5,
    "proofs": [],
    "age": 7,
    "unicode_name": "Zoë",
    "tls": [b"k", bytes(32)],
}
SYNC_REQUESTS = [
    {"since": 0, "ranges": [["", bytes(32)], ["1a", bytes(64)]], "floors": [[KEYS.public, 5]]},
    {"ids": batch([1]).ids},
]
RELEASED_SYNC_REQUESTS = [
    {"since": 0, "root": bytes(32)},
    {"since": 0, "leaves": [[3, bytes(9)]]},
    {"ids": batch([1]).ids},
]
_RECORD = sign_record(KEYS, TOPIC, 5, RecordContent(PEER, (PEER,), (b"h" * 32,), True))
_FIXED_BYTES = 392
_ITEM = MutableItem.sign(KEYS, b"salt", 1, b"value")
_TOKEN = Tokens(bytes(32)).issue(HERE.host, 0)
_QUERIES = {
    b"get": {b"target": _ITEM.target, b"seq": 0},
    b"put": {**_ITEM.fields(), b"salt": b"salt", b"token": _TOKEN, b"cas": 1},
    b"announce_peer": {b"info_hash": bytes(20), b"port": 1, b"token": _TOKEN},
    b"get_peers": {b"info_hash": bytes(20)},
    b"find_node": {b"target": bytes(20)},
}
_CERTIFICATE = Certificate.generate()
_SERVER = Server(DhtConfig(max_items=8), bytes(32), lambda target, family: [])
_CONFIGURATION = b"""
version = 1
listen = "127.0.0.1:0"
dht_routers = ["127.0.0.1:1"]
data_dir = "data"
name = "me"
relay = "https://relay.test"
record_payload = "hello"
history.retention = "24h"
gossip.active_view_size = 5
log = {format = "json", level = "info"}
seed = {url = "https://hub.test", pins = [], token_file = "token"}
hub = {listen = "127.0.0.1:0", wallets = ["0x00000000000000000000000000000000000000aa"]}

[trust]
mode = "strict"
secret_only = ["a*"]
peers = [{name = "other", fingerprints = ["%s"], scopes = ["read"], resources = ["room"]}]

[[topic]]
name = "room"
secret_file = "secret"
hidden = true
publisher.base_interval = "1m30s"
""" % KEYS.public.hex().encode()


@functools.cache
def _folder():
    return tempfile.TemporaryDirectory()


@functools.cache
def _log():
    return open_log(batches=[batch([1])])


def _from_file(read):
    def write_and_read(data):
        (path := Path(_folder().name, "input")).write_bytes(data)
        return read(path)

    return write_and_read


def _from_text(read):
    return lambda data: read(data.decode(errors="surrogateescape"))


def _signed_record(body):
    """Signed here, as any member could, so that what lies behind the signature is reached."""
    return verify_record(body + KEYS.sign(body), TOPIC, 5)


def _reply(datagram):
    fields = krpc.read_fields(krpc.decode(datagram), b"r")
    return krpc.read_contacts(fields, HERE.family), MutableItem.from_fields(fields, b"salt")


def _frames(data):
    (reader := FrameReader(4096)).add(data)
    return list(iter(reader.next_frame, None))


def _lines(data):
    splitter = LineSplitter(16)
    return [splitter.feed(piece) for piece in (data[:3], data[3:], b"")]


def _sync_replies(start, data):
    replies = cbor.decode(data)
    replies = iter(replies if isinstance(replies, list) else ())

    async def ask(request):
        return next(replies, None)

    async def pull():
        return [batches async for batches in start(Puller(_log(), TOPIC, ask))]

    try:
        pull().send(None)  # It never has to wait.
    except StopIteration as end:
        return end.value


def _replies_sample():
    wanted, asked = batch([2], size=8), {"since": 0, "ranges": [["", b""]]}
    listed, fetched = (
        sync.answer(open_log(batches=[wanted]), r) for r in (asked, {"ids": wanted.ids})
    )
    split = listed | {"ranges": [[bytes(32), [["1", bytes(32)]]]]}
    return cbor.encode([split, listed, fetched])


def _released_replies_sample():
    other = open_log(batches=[batch([2], size=8)])
    id = batch([2], size=8).ids
    requests = [RELEASED_SYNC_REQUESTS[0], {"since": 0, "leaves": [[id[0], b""]]}, {"ids": id}]
    first, second, third = (released_sync.answer(other, request) for request in requests)
    return cbor.encode([first, second | {"covered": 64}, third])


_ENTRY = words.sign_entry(KEYS, TOPIC, 9, 5, Member(KEYS.public, "name", {"a": "b"}), PEER)
MEMBER_NEWS = [_ENTRY.signed, [_ENTRY.signed, words.sign_suspicion(KEYS, TOPIC, _ENTRY)]]
CALL = words.sign_call(KEYS, TOPIC, words.Call(PEER, bytes(32), 5))
COMPARISONS = [
    {"root": bytes(32)},
    {"salt": bytes(8), "buckets": bytes(512)},
    {"tokens": bytes(16)},
    {"want": bytes(16)},
    {"entries": MEMBER_NEWS},
]
DIRECT_FRAMES = [
    bytes([op | end, 0, 0, 0, n]) + bytes(9) for op in range(6) for end in (0, 128) for n in (0, 1)
]


def _signed_word(purpose, body):
    return KEYS.public + KEYS.sign(words._subject(purpose, TOPIC, body)) + body


def _cbor_for_version_5(data):
    """The check that stands before cbor2 5 must take nothing that cbor2 6 is told to refuse."""
    item = data[: cbor.check_shape(data)]
    with contextlib.suppress(cbor2.CBORError):  # Text that is not UTF-8 is left to the library.
        cbor2.loads(item)
        cbor.decode(item)
    return item


def _voucher(text):
    async def spend():
        vouchers = Vouchers()
        issued = vouchers.issue("token", "room")
        assert vouchers.spend(text, "room") is None
        return vouchers.spend(issued, "room")

    return trio.run(spend)


def _wallet_signature(data):
    """Both libraries must find the same keys."""
    if len(data) != 96:  # The caller has checked the lengths.
        return None
    signature, digest = data[:64], data[64:]
    keys = secp256k1.Portable().recover(signature, digest)
    assert keys == secp256k1.curve().recover(signature, digest)
    return keys


def _json(*items):
    return list(map(JSON.dumps, items))


DECODERS = {
    "frames": Decoder(_frames, LinkError, [b"\0\0\0\2hi\0\0\0\0"]),
    "hello": Decoder(
        _read_hello,
        LinkError,
        [Handshake(KEYS, lambda: NOW, Random(0), 1)._hello({"to": KEYS.public})],
        CBOR,
    ),
    "ticket": Decoder(
        decode_ticket,
        ProtocolError,
        [cbor.encode(TICKET | {"successions": SUCCESSIONS}), cbor.encode(_WIDE_TICKET)],
        CBOR,
    ),
    "question": Decoder(Question.decode, ProtocolError, [bytes(8) + KEYS.public * POINTS]),
    "answer": Decoder(
        Answer.decode, ProtocolError, [bytes(16) + KEYS.public * POINTS + bytes(8 * TAGS)]
    ),
    "gossip": Decoder(codec.decode, ProtocolError, list(map(codec.encode, GOSSIP))),
    "route": Decoder(
        lambda data: Peer.from_route(KEYS.public, cbor.decode(data)),
        ProtocolError,
        [INFO.data],
        CBOR,
    ),
    "iroh-route": Decoder(decode_route, (), [encode_route(PEER.iroh)]),
    "envelope": Decoder(
        functools.partial(open_envelope, TOPIC), ProtocolError, [GOSSIP[0].content], CBOR
    ),
    "numbered-envelope": Decoder(
        lambda data: open_numbered(TOPIC, data, _SPAN), ProtocolError, [_CONTENT]
    ),
    "proof": Decoder(
        lambda data: open_proof(TOPIC, data, _SPAN.run), ProtocolError, [encode_proof(_NUMBERED)]
    ),
    **{
        frame.name.lower(): Decoder(message.decode, ProtocolError, [message.encode()])
        for frame, message in RUN_MESSAGES.items()
    },
    "fragment": Decoder(lambda data: Reassembly().add(data, 16), ProtocolError, [b"\4\1part"]),
    "announcements": Decoder(
        decode_announcements, ProtocolError, [cbor.encode([[5, KEYS.public]])], CBOR
    ),
    "successions": Decoder(
        lambda data: [each.is_authentic() for each in unpack_successions(data, 8)],
        ProtocolError,
        [SUCCESSIONS],
    ),
    "sync-request": Decoder(
        lambda data: sync.answer(_log(), cbor.decode(data)),
        ProtocolError,
        list(map(cbor.encode, SYNC_REQUESTS)),
        CBOR,
    ),
    "sync-replies": Decoder(
        functools.partial(_sync_replies, lambda puller: sync.pull(puller, {})),
        ProtocolError,
        [_replies_sample()],
        CBOR,
    ),
    "released-sync-request": Decoder(
        lambda data: released_sync.answer(_log(), cbor.decode(data)),
        ProtocolError,
        list(map(cbor.encode, RELEASED_SYNC_REQUESTS)),
        CBOR,
    ),
    "released-sync-replies": Decoder(
        functools.partial(_sync_replies, released_sync.pull),
        ProtocolError,
        [_released_replies_sample()],
        CBOR,
    ),
    "membership": Decoder(
        lambda data: [merge(bytes(32), [Operation.decode(data)])],
        ProtocolError,
        [Operation(bytes(32), bytes(20), Kind.CREATE).encode()],
    ),
    "record": Decoder(_signed_record, ProtocolError, [_RECORD[:-64]]),
    "record-extension": Decoder(
        lambda data: _signed_record(_RECORD[:_FIXED_BYTES] + data),
        ProtocolError,
        [_RECORD[_FIXED_BYTES:-64]],
        CBOR,
    ),
    "sealed-value": Decoder(
        lambda data: open_value(data, KEYS.seed),
        ProtocolError,
        [seal_value(b"record", KEYS, Random(0))],
    ),
    "dht-query": Decoder(
        lambda data: _SERVER.answer(bytes(20), krpc.decode(data), HERE, 0),
        ProtocolError,
        [
            krpc.query(b"ab", q, {b"id": bytes(20), **a}, read_only=True)
            for q, a in _QUERIES.items()
        ],
        BENCODE,
    ),
    "dht-reply": Decoder(
        _reply,
        ProtocolError,
        [krpc.response(b"ab", {b"id": bytes(20), b"nodes": bytes(52), **_ITEM.fields()}, HERE)],
        BENCODE,
    ),
    "peer-list": Decoder(
        lambda data: verify_peer_list(data, NOW, sender_spki=spki_of(_CERTIFICATE.der)),
        UntrustedError,
        [sign_peer_list(_CERTIFICATE, [ListedPeer(HERE, b"key", KEYS.public)], NOW)],
        JSON,
    ),
    "signed-json": Decoder(
        lambda data: Fields.of_body(data, "application/json").canonical(),
        ProtocolError,
        _json({"a": [1, {"b": None}], "c": "d"}),
        JSON,
    ),
    "signed-query": Decoder(
        lambda data: Fields.of_query(data).canonical(), ProtocolError, [b"a=1&b=%20+c&d"]
    ),
    "hub-answer": Decoder(parse_object, HubError, _json({"id": "00"}), JSON),
    "hub-url": Decoder(_from_text(hub_host), ConfigError, [b"https://[::1]:80/a"]),
    "peer": Decoder(
        _from_text(Peer.parse), ConfigError, [b"aB" * 32 + b"@" + a for a in (b"[::1]:1", b"a.b:2")]
    ),
    "fingerprint": Decoder(
        _from_text(parse_fingerprint), ConfigError, [b"ed25519:" + KEYS.public.hex().encode()]
    ),
    "wallet-address": Decoder(_from_text(parse_address), ConfigError, [b"0x" + b"aB" * 20]),
    "duration": Decoder(_from_text(parse_duration), ConfigError, [b"-1h 30.5m"]),
    "lines": Decoder(_lines, (), [b"one\r\ntwo", "\u00e9\n".encode("utf-16")]),
    "secret": Decoder(_from_file(read_secret), ConfigError, ["secret\r\n".encode("utf-16")]),
    "configuration": Decoder(_from_file(load_settings), ConfigError, [_CONFIGURATION], TOML),
    "scenario": Decoder(
        _from_file(sim.load_scenario),
        ConfigError,
        [sim.load_scenario(name).text.encode() for name in sim.shipped_scenarios()],
        TOML,
    ),
    "trace": Decoder(
        _from_file(read_header),
        ConfigError,
        _json({"version": 1, "name": "a", "scenario": "", "seed": 1, "profile": "default"}),
        JSON,
    ),
    "clock-file": Decoder(
        _from_file(lambda path: ClockFile(path).load()),
        StartupError,
        _json({"version": 1, "stamp": 5}),
        JSON,
    ),
    "member-entry": Decoder(
        lambda data: words.open_entry(TOPIC, data), ProtocolError, [_ENTRY.signed]
    ),
    "member-entry-body": Decoder(
        lambda data: words.open_entry(TOPIC, _signed_word(b"entry", data)),
        ProtocolError,
        [_ENTRY.signed[96:]],
        CBOR,
    ),
    "call-body": Decoder(
        lambda data: words.open_call(TOPIC, _signed_word(b"call", data)),
        ProtocolError,
        [CALL[96:]],
        CBOR,
    ),
    "member-news": Decoder(
        lambda data: read_words(cbor.decode(data)), ProtocolError, [cbor.encode(MEMBER_NEWS)], CBOR
    ),
    "invitation": Decoder(
        lambda data: read_invitation(data.decode(errors="replace")),
        ConfigError,
        [Invitation("room", "ab" * 32, (str(HERE),)).encode().encode()],
    ),
    "invitation-body": Decoder(
        lambda data: read_invitation(seal(data[:8192])),
        ConfigError,
        [cbor.encode({"t": "a", "s": "b", "d": [str(HERE)], "r": "https://a.example", "h": True})],
        CBOR,
    ),
    "roll-call": Decoder(decode_roll, ProtocolError, [bytes(20)]),
    "members-file": Decoder(
        decode_members,
        ProtocolError,
        _json(
            {
                "version": 1,
                "routers": [str(HERE)],
                "members": [{"id": KEYS.public.hex(), "route": "8281467f0000010fa0f6", "seen": 5}],
            }
        ),
        JSON,
    ),
    "suspicion-body": Decoder(
        lambda data: words.open_suspicion(TOPIC, _signed_word(b"suspicion", data), _ENTRY),
        ProtocolError,
        [cbor.encode(_ENTRY.token)],
    ),
    "comparison": Decoder(
        functools.partial(conversations.comparison, _ENTRY),
        ProtocolError,
        [series(*map(cbor.encode, COMPARISONS))],
    ),
    "link-frames": Decoder(
        conversations.link_frames,
        (),
        [
            series(*(kind + number.to_bytes(8) for number in (1, 2) for kind in (b"\1", b"\2"))),
            series(b"\0", b"\4\0\x20part", b"\4\1end", b"\5", b"\6\1", b"\x08", b"\7", b"\3"),
        ],
    ),
    "direct-frames": Decoder(
        conversations.direct_frames,
        ProtocolError,
        [
            series(b"\1\0\0\0\1lo", b"\x83\0\0\0\1ng", b"\x80\0\0\0\3hi", b"\x83\0\0\0\2ok"),
            series(b"\2\0\0\0\1", b"\3\0\0\0\1data", b"\4\0\0\0\4\0\0\1\0", b"\5\0\0\0\4\1"),
        ],
    ),
    "cbor-shape": Decoder(_cbor_for_version_5, ValueError, [cbor.encode(TICKET)], CBOR),
    "name": Decoder(
        _from_text(lambda text: skeleton(parse_name(text))),
        ConfigError,
        [name.encode() for name in ("m1@a.b", "Zoe\u0308", "\u0430\uff42")],
    ),
    "key-file": Decoder(
        lambda data: parse_key_file(data, Path("other.pub")),
        ConfigError,
        [KEYS.public, f"id  {KEYS.public.hex()}\r\n".encode("utf-16")],
    ),
    "hub-address": Decoder(
        _from_text(lambda text: (hub_url(text), hub_settings(text))),
        ConfigError,
        [b"8080", b"a.b:1", b"https://[::1]:80/", b"http://localhost"],
    ),
    "hub-clock-file": Decoder(
        _from_file(load_marks),
        StartupError,
        _json({"version": 1, "stamp": 5}, {"version": 2, "stamp": 5, "wallets": {"0xaa": 6}}),
        JSON,
    ),
    "voucher": Decoder(_from_text(_voucher), (), [b"a" * 32]),
    "wallet-signature": Decoder(
        _wallet_signature, (), [secp256k1.curve().sign(b"k" * 32, b"d" * 32)[:64] + b"d" * 32]
    ),
    "contacts-file": Decoder(
        _from_file(lambda path: load_contacts(path, [HERE])),
        (),
        _json({"version": 1, "routers": [str(HERE)], "contacts": [str(HERE)]}),
        JSON,
    ),
}
