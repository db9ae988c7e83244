"""Posting to a topic, reading its history, and following it."""

from contextlib import aclosing, suppress

import trio
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.types import Receive, Scope, Send

from ..messages.stamps import MAX_STAMP, stamp_at
from ._http import (
    Refusal,
    bearer,
    check_room_to_wait,
    hex_bytes,
    hub_of,
    read_body,
    served_topic,
    token_of,
    topic_name,
    wait_hung_up,
    whole_number,
)
from ._served_topic import ServedTopic
from .shapes import event_fields

_QUEUE_SECONDS = 5.0
_MAX_PAGE = 1000
_MAX_PAGE_BYTES = 4 << 20
_LAST_SECOND = 10**11


async def post_message(request: Request) -> Response:
    served = served_topic(request, bearer(request, "write"))
    payload = await read_body(request, served.topic.max_message_bytes)
    message = None
    with trio.move_on_after(_QUEUE_SECONDS):
        message = await served.post(payload)
    if message is None:
        raise Refusal(429, "the topic's queue is full, so this was not sent; see /status")
    return JSONResponse({"id": message.id.hex(), "joined": bool(served.topic.neighbors)}, 202)


def _seconds(text: str) -> float:
    with suppress(ValueError):
        if 0 <= (seconds := float(text)) <= _LAST_SECOND:
            return seconds
    raise Refusal(400, f"since must be Unix seconds, from 0 to {_LAST_SECOND}")


async def list_messages(request: Request) -> Response:
    archive = served_topic(request, bearer(request, "read")).swarm.archive
    query = request.query_params
    limit = whole_number(query.get("limit", "100"), "limit", 1, _MAX_PAGE)
    after = (stamp_at(_seconds(query.get("since", "0"))), b"")
    if "after" in query:
        cursor = hex_bytes(query["after"], "after", 40)
        after = (min(int.from_bytes(cursor[:8]), MAX_STAMP), cursor[8:])
    last = whole_number(query["last"], "last", 1, _MAX_PAGE) if "last" in query else None
    if archive is None:
        raise Refusal(409, "this topic keeps no history; start the hub with --history")
    if last is not None:
        after = max(after, archive.log.cursor_before_last(last))
    page, size, next_page = [], 0, None
    async with aclosing(archive.read(after)) as messages:
        async for message in messages:
            page.append(event_fields(message))
            if len(page) == limit or (size := size + len(message.payload)) > _MAX_PAGE_BYTES:
                next_page = (message.stamp.to_bytes(8) + message.id).hex()
                break
    return JSONResponse({"messages": page, "next": next_page})


async def traffic(request: Request) -> Response:
    return JSONResponse(served_topic(request, bearer(request, "read")).traffic.fields())


async def issue_voucher(request: Request) -> Response:
    served_topic(request, bearer(request, "read"))
    voucher = hub_of(request).vouchers.issue(token_of(request), topic_name(request))
    return JSONResponse({"voucher": voucher})


async def follow(request: Request) -> Response:
    hub, query = hub_of(request), request.query_params
    token: str | None = token_of(request)
    if not token and "voucher" in query:
        token = hub.vouchers.spend(query["voucher"], topic_name(request))
        if token is None:
            raise Refusal(401, "this voucher is used, too old or for another topic; get a new one")
    served = served_topic(request, bearer(request, "read", token))
    last = request.headers.get("last-event-id") or query.get("after")
    last_id = hex_bytes(last, "Last-Event-ID or after", 32) if last else None
    check_room_to_wait(hub)
    if request.method == "HEAD":
        return Response(media_type="text/event-stream")
    return _EventStream(request, token, served, last_id)


class _EventStream(Response):
    def __init__(
        self, request: Request, token: str | None, served: ServedTopic, last_id: bytes | None
    ) -> None:
        self._token = token
        self._request = request
        self._served = served
        self._last_id = last_id

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def until_hung_up() -> None:
            await wait_hung_up(receive)
            nursery.cancel_scope.cancel()

        async def until_revoked() -> None:
            try:
                while served_topic(self._request, bearer(self._request, "read", self._token)):
                    await hub_of(self._request).node.policy.index.changed.wait()
            except Refusal:
                nursery.cancel_scope.cancel()

        headers = [(b"content-type", b"text/event-stream"), (b"x-accel-buffering", b"no")]
        self._served.streams += 1
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(until_hung_up)
                nursery.start_soon(until_revoked)
                stream = self._served.stream(self._last_id)
                first = await anext(stream)  # The client may rely on all that follows its 200.
                await send({"type": "http.response.start", "status": 200, "headers": headers})
                async with aclosing(stream):
                    await send({"type": "http.response.body", "body": first, "more_body": True})
                    async for chunk in stream:
                        await send({"type": "http.response.body", "body": chunk, "more_body": True})
        finally:
            self._served.streams -= 1
        await send({"type": "http.response.body"})
