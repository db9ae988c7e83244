"""What every route needs: limits, credentials, bodies and errors."""

import math
import re
import unicodedata
from collections import OrderedDict
from urllib.parse import unquote

import trio
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from .._base.tables import drop_oldest
from ..identity import PeerEntry
from ._served_topic import ServedTopic
from .state import Hub

_BODY_SECONDS = 30.0
_MAX_CLIENTS = 4096
_HEADERS = [(b"x-content-type-options", b"nosniff"), (b"cache-control", b"no-store")]


class Refusal(Exception):
    def __init__(self, status: int, text: str, reason: str | None = None) -> None:
        super().__init__(text)
        self.reason = reason
        self.status = status

    def response(self) -> Response:
        headers = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}}
        fields = {"error": str(self)} | ({"reason": self.reason} if self.reason else {})
        return JSONResponse(fields, self.status, headers.get(self.status))


def hub_of(request: Request) -> Hub:
    hub: Hub = request.app.state.hub
    return hub


def may_use(entry: PeerEntry, topic: str) -> bool:
    allowed = [unicodedata.normalize("NFC", name) for name in entry.resources]
    return not allowed or topic in allowed


def token_of(request: Request) -> str:
    """Empty if it has none."""
    kind, _, token = request.headers.get("authorization", "").partition(" ")
    return token.strip() if kind.lower() == "bearer" else ""


def bearer(request: Request, scope: str, token: str | None = None) -> PeerEntry:
    """The entry of `token`, or else of the request's own."""
    token = token or token_of(request)
    if not token or (entry := hub_of(request).node.policy.index.entry_for_token(token)) is None:
        raise Refusal(
            401,
            "send a valid bearer token; make one with "
            "`rendezvous token create me --scope read,write` and the hub's --data-dir, if any",
        )
    if scope not in entry.scopes:
        raise Refusal(403, f"this token lacks the scope {scope}")
    return entry


def topic_name(request: Request) -> str:
    return unicodedata.normalize("NFC", unquote(request.path_params["topic"]))


def served_topic(request: Request, entry: PeerEntry | None = None) -> ServedTopic:
    name = topic_name(request)
    if entry is not None and not may_use(entry, name):
        raise Refusal(403, "this token is not for that topic")
    if (served := hub_of(request).topics.get(name)) is None:
        raise Refusal(404, "this hub does not serve that topic")
    return served


def check_room_to_wait(hub: Hub) -> None:
    """Some connections are kept back, so that those which wait never lock out a health check."""
    waiting = sum(each.streams + each.calls for each in hub.topics.values())
    if waiting >= hub.config.max_connections * 9 // 10:
        raise Refusal(429, "this hub has all the streams and calls to members that it takes")


async def wait_hung_up(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass


async def read_body(request: Request, limit: int) -> bytes:
    body = bytearray()
    declared = request.headers.get("content-length", "")
    with trio.move_on_after(_BODY_SECONDS):
        try:
            if not (declared.isdigit() and int(declared) > limit):
                async for chunk in request.stream():
                    body += chunk
                    if len(body) > limit:
                        break
                else:
                    return bytes(body)
        except ClientDisconnect:
            raise Refusal(400, "the body was cut off") from None
        raise Refusal(413, f"the body is over {limit:,} bytes")
    raise Refusal(408, "the body did not arrive in time")


def whole_number(text: object, name: str, low: int, high: int) -> int:
    text = text.decode(errors="replace") if isinstance(text, bytes) else text
    if not (
        isinstance(text, str) and re.fullmatch("[0-9]{1,19}", text) and low <= int(text) <= high
    ):
        raise Refusal(400, f"{name} must be a whole number from {low} to {high}")
    return int(text)


def hex_bytes(text: object, name: str, size: int) -> bytes:
    text = text.decode(errors="replace") if isinstance(text, bytes) else text
    digits = re.fullmatch(
        f"(?:0x)?([0-9a-fA-F]{{{2 * size}}})", text if isinstance(text, str) else ""
    )
    if digits is None:
        raise Refusal(400, f"{name} must be {2 * size} hex digits")
    return bytes.fromhex(digits[1])


class Limits:
    """A token bucket for each client address, and the headers that every response gets."""

    def __init__(self, app: ASGIApp, hub: Hub) -> None:
        self._app = app
        self._hub = hub
        self._drained_at: OrderedDict[str, float] = OrderedDict()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), *_HEADERS]
            await send(message)

        if scope["type"] != "http":
            await send({"type": "websocket.close"})
        elif self._admits((scope.get("client") or ("",))[0]):
            # Routed as it was sent, so that an escaped slash stays inside a topic's name.
            scope["path"] = scope["raw_path"].decode(errors="replace")
            await self._app(scope, receive, send_with_headers)
        else:
            await Refusal(429, "too many requests; slow down").response()(scope, receive, send)

    def _admits(self, client: str) -> bool:
        config, now = self._hub.config, trio.current_time()
        cost = 1 / config.requests_per_second
        drained_at = max(self._drained_at.pop(client, -math.inf), now)
        admitted = drained_at + cost - now <= config.request_burst * cost + 1e-9
        self._drained_at[client] = drained_at + cost * admitted
        drop_oldest(self._drained_at, _MAX_CLIENTS)
        return admitted
