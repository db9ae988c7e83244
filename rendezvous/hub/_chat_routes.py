"""Direct messages, groups and membership, for requests that a wallet has signed."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

import trio
from starlette.requests import Request
from starlette.responses import JSONResponse, Response

from .._base.ethereum import ADDRESS_BYTES, SIGNATURE_BYTES, is_signed_by, keccak256
from ..chat.canonical import Fields, string_to_sign
from ..chat.chats import ChatMessage, Chats, ForbiddenError
from ..chat.libp2p import ed25519_peer_id
from ..errors import ProtocolError
from ..messages.group_change import NONCE_BYTES, Kind, Operation, group_chat_id
from ..messages.stamps import MAX_STAMP, stamp_seconds
from ..topic import topic_parts
from ._http import Refusal, hex_bytes, hub_of, read_body, served_topic, whole_number
from ._replays import WINDOW_MS

MAX_BODY_BYTES = 1 << 16

_QUEUE_SECONDS = 5.0
_OPERATION_LEAD_MS = 120_000


@dataclass(frozen=True)
class Signed:
    user: bytes
    query: Fields
    body: Fields
    chats: Chats
    now_ms: int


async def _authenticate(request: Request) -> Signed:
    hub, headers = hub_of(request), request.headers
    try:
        user = hex_bytes(headers.get("x-user"), "X-User", ADDRESS_BYTES)
        signature = hex_bytes(headers.get("x-sig"), "X-Sig", SIGNATURE_BYTES)
        sent_ms = whole_number(headers.get("x-ts"), "X-Ts", 0, MAX_STAMP)
    except Refusal as refusal:
        raise Refusal(401, f"sign this request with a wallet: {refusal}") from None
    if headers.get("x-node") != (node := ed25519_peer_id(hub.id)):
        raise Refusal(401, "X-Node must be this node's PeerId, as `rendezvous id` prints it")
    content = await read_body(request, MAX_BODY_BYTES)
    query = Fields.of_query(request.scope["query_string"])
    body = Fields.of_body(content, headers.get("content-type", ""))
    path = request.scope["raw_path"].decode("latin-1")
    signed = string_to_sign(request.method, path, query, body, sent_ms, node)
    now_ms = int(hub.node.environment.wall_clock() * 1000)
    if abs(now_ms - sent_ms) > WINDOW_MS:
        raise Refusal(401, "X-Ts is over 30 s from this node's clock")
    if not is_signed_by(user, signed, signature):
        raise Refusal(401, "X-Sig is not X-User's signature of this request")
    if not {"*", "0x" + user.hex()} & set(hub.config.wallets):
        raise Refusal(
            403, "this address may not use the hub; its operator lists them in hub.wallets"
        )
    # By what was signed, not by the signature, which has more than one valid form.
    request.app.state.replays.accept(user, keccak256(user + signed), sent_ms, now_ms)
    topic = served_topic(request).topic
    if topic_parts(topic).swarm.archive is None:
        raise Refusal(409, "chats are kept in the history; start the hub with --history")
    return Signed(user, query, body, Chats(topic), now_ms)


def _signed_route(
    route: Callable[[Request, Signed], Awaitable[Response]],
) -> Callable[[Request], Awaitable[Response]]:
    async def handle(request: Request) -> Response:
        try:
            signed = await _authenticate(request)
            with trio.move_on_after(_QUEUE_SECONDS):
                return await route(request, signed)
        except ProtocolError as error:
            raise Refusal(400, str(error)) from None
        except ForbiddenError as error:
            raise Refusal(403, str(error)) from None
        raise Refusal(503, "the topic is congested, and this may yet be sent; read before retrying")

    return handle


def _text(signed: Signed) -> str:
    try:
        if (text := signed.body.one("text")) is not None:
            return text.decode()
    except UnicodeDecodeError:
        pass
    raise Refusal(400, "the body needs text, in UTF-8")


def _after(signed: Signed) -> int:
    return whole_number(signed.query.one("after") or b"0", "after", 0, MAX_STAMP - 1)


def _page(messages: list[ChatMessage]) -> Response:
    listed = [
        {
            "id": message.id.hex(),
            "sender": "0x" + message.sender.hex(),
            "text": message.text,
            "timestamp": stamp_seconds(message.stamp),
            "node": message.node.hex(),
        }
        for message in messages
    ]
    return JSONResponse({"messages": listed, "next": str(messages[-1].stamp) if messages else None})


def _other(request: Request) -> bytes:
    return hex_bytes(request.path_params["address"], "the address", ADDRESS_BYTES)


def _chat(request: Request) -> bytes:
    return hex_bytes(request.path_params["chat"], "the chat id", 32)


@_signed_route
async def direct_messages(request: Request, signed: Signed) -> Response:
    if request.method != "POST":
        return _page(await signed.chats.read_direct(signed.user, _other(request), _after(signed)))
    id = await signed.chats.send_direct(signed.user, _other(request), _text(signed))
    return JSONResponse({"id": id.hex()}, 201)


@_signed_route
async def group_messages(request: Request, signed: Signed) -> Response:
    if request.method != "POST":
        return _page(await signed.chats.read_group(signed.user, _chat(request), _after(signed)))
    id = await signed.chats.send_to_group(signed.user, _chat(request), _text(signed))
    return JSONResponse({"id": id.hex()}, 201)


def _proof(signed: Signed) -> tuple[int, bytes]:
    latest = signed.now_ms + _OPERATION_LEAD_MS  # An Add from the far future could not be removed.
    time_ms = whole_number(signed.body.one("time_ms") or b"0", "time_ms", 0, latest)
    return time_ms, hex_bytes(signed.body.one("signature"), "signature", SIGNATURE_BYTES)


@_signed_route
async def create_group(request: Request, signed: Signed) -> Response:
    nonce = hex_bytes(signed.body.one("nonce"), "nonce", NONCE_BYTES)
    chat = group_chat_id(signed.user, nonce)
    await signed.chats.apply(Operation(chat, signed.user, Kind.CREATE, *_proof(signed), nonce))
    return JSONResponse({"id": chat.hex()}, 201)


@_signed_route
async def members(request: Request, signed: Signed) -> Response:
    group = await signed.chats.group(chat := _chat(request))
    if group is None or signed.user not in group.members:
        raise ForbiddenError("that wallet is not a member of this group")
    if request.method == "POST":
        kind = {b"add": Kind.ADD, b"remove": Kind.REMOVE}.get(signed.body.one("op") or b"")
        if kind is None:
            raise Refusal(400, "op must be add or remove")
        target = hex_bytes(signed.body.one("target"), "target", ADDRESS_BYTES)
        await signed.chats.apply(Operation(chat, target, kind, *_proof(signed)))
        group = await signed.chats.group(chat) or group
        if (target in group.members) != (kind is Kind.ADD):
            raise Refusal(409, "the admin stays, and a change with a later time_ms wins over this")
    listed = sorted("0x" + member.hex() for member in group.members)
    return JSONResponse({"admin": "0x" + group.admin.hex(), "members": listed})
