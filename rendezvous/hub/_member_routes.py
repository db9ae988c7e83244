"""Listing a topic's members, and talking to one of them."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio
from starlette.requests import Request
from starlette.responses import JSONResponse, Response

from .._base.tasks import open_background
from ..errors import UnreachableError
from ..transport import Link
from ._http import (
    Refusal,
    bearer,
    check_room_to_wait,
    hex_bytes,
    hub_of,
    read_body,
    served_topic,
    wait_hung_up,
)
from ._served_topic import ServedTopic
from .shapes import member_fields

_Answer = TypeVar("_Answer")

_ANSWER_SECONDS = 25.0
"""Longer than a search for a path and a member's backlog together, and under our client's 30 s."""
_STATUSES = {"gone": 404, "released": 409, "lost": 502, "no_path": 503, "refused": 503}
"""For each reason of an `UnreachableError`."""


def _topic_with_members(request: Request, scope: str) -> ServedTopic:
    served = served_topic(request, bearer(request, scope))
    if served.swarm.members is None:
        raise Refusal(409, "an interop topic has no members or direct traffic; broadcast instead")
    return served


async def list_members(request: Request) -> Response:
    served = _topic_with_members(request, "read")
    members = served.topic.members
    rows = [member_fields(members[id]) | _link_fields(served, id) for id in sorted(members)]
    return JSONResponse({"members": rows})


def _link_fields(served: ServedTopic, member: bytes) -> dict[str, object]:
    admitted = served.swarm.links.carrier.admitted.get(member)
    if admitted is None or not isinstance(link := admitted.outlet, Link):
        return {"path": None, "rtt_ms": None}
    return {"path": link.path().path, "rtt_ms": round(1000 * link.window.round_trip, 2)}


async def send(request: Request) -> Response:
    served = _topic_with_members(request, "write")
    return JSONResponse({"id": (await _call(request, served, served.topic.send)).hex()})


async def ask(request: Request) -> Response:
    served = _topic_with_members(request, "write")
    reply = await _call(request, served, served.topic.request)
    return Response(reply, media_type="application/octet-stream")


async def _call(
    request: Request, served: ServedTopic, call: Callable[[bytes, bytes], Awaitable[_Answer]]
) -> _Answer:
    """A client that hangs up cancels the call, which tells the member."""
    member = hex_bytes(request.path_params["member"], "a member's id", 32)
    if member == served.topic.id:
        raise Refusal(400, "that is this hub's own id; name another member")
    payload = await read_body(request, served.topic.max_message_bytes)
    check_room_to_wait(hub_of(request))

    async def cancel_if_hung_up(scope: trio.CancelScope) -> None:
        await wait_hung_up(request.receive)
        scope.cancel()

    served.calls += 1
    try:
        with trio.move_on_after(_ANSWER_SECONDS) as wait:
            async with open_background() as nursery:
                nursery.start_soon(cancel_if_hung_up, wait)
                return await call(member, payload)
    except UnreachableError as error:
        raise Refusal(_STATUSES[error.reason], str(error), error.reason) from None
    finally:
        served.calls -= 1
    text = f"the member did not answer within {_ANSWER_SECONDS:g} s; it may have acted"
    raise Refusal(504, text, "timeout")
