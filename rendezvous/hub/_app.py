"""The routes, in one table."""

import base64
import hashlib
from importlib import resources
from pathlib import Path

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp

from ..errors import RendezvousError
from . import _chat_routes as chat
from . import _member_routes as member
from . import _node_routes as node
from . import _topic_routes as topic
from ._http import Limits, Refusal
from ._replays import Replays
from .state import Hub


def _asset(name: str) -> bytes:
    return resources.files(__package__).joinpath(name).read_bytes()


async def _dashboard(request: Request) -> Response:
    script = _asset("dashboard.js").replace(b"\r\n", b"\n")
    page = _asset("dashboard.html").replace(b"<script>", b"<script>" + script)
    digest = base64.b64encode(hashlib.sha256(script).digest()).decode()
    policy = (
        f"default-src 'none'; script-src 'sha256-{digest}'; style-src 'unsafe-inline'; "
        "connect-src 'self'; img-src data:; form-action 'none'; frame-ancestors 'none'"
    )
    return Response(page, headers={"Content-Security-Policy": policy}, media_type="text/html")


async def _openapi(request: Request) -> Response:
    return Response(_asset("openapi.json"), media_type="application/json")


async def _messages(request: Request) -> Response:
    return await (topic.post_message if request.method == "POST" else topic.list_messages)(request)


async def _on_error(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return JSONResponse({"error": error.detail}, error.status_code, error.headers)
    return (error if isinstance(error, Refusal) else Refusal(503, str(error))).response()


_PAGE_HEADERS = ["Authorization", "Last-Event-ID", "X-User", "X-Ts", "X-Node", "X-Sig"]
_BOTH = ["GET", "POST"]
ROUTES = [
    Route("/", _dashboard),
    Route("/openapi.json", _openapi),
    Route("/healthz", node.health),
    Route("/readyz", node.readiness),
    Route("/status", node.status),
    Route("/metrics", node.metrics),
    Route("/peers/keys", node.peer_list),
    # A topic's name may hold slashes, so the longer patterns come first.
    Route("/topics/{topic:path}/groups/{chat}/messages", chat.group_messages, methods=_BOTH),
    Route("/topics/{topic:path}/groups/{chat}/members", chat.members, methods=_BOTH),
    Route("/topics/{topic:path}/dms/{address}/messages", chat.direct_messages, methods=_BOTH),
    Route("/topics/{topic:path}/members/{member}/messages", member.send, methods=["POST"]),
    Route("/topics/{topic:path}/members/{member}/requests", member.ask, methods=["POST"]),
    Route("/topics/{topic:path}/members", member.list_members),
    Route("/topics/{topic:path}/groups", chat.create_group, methods=["POST"]),
    Route("/topics/{topic:path}/messages", _messages, methods=_BOTH),
    Route("/topics/{topic:path}/events", topic.follow),
    Route("/topics/{topic:path}/vouchers", topic.issue_voucher, methods=["POST"]),
    Route("/topics/{topic:path}/traffic", topic.traffic),
]


def make_app(hub: Hub) -> ASGIApp:
    handlers = dict.fromkeys((Refusal, HTTPException, RendezvousError), _on_error)
    app = Starlette(routes=ROUTES, exception_handlers=handlers)
    app.router.redirect_slashes = False
    data_dir, now = hub.node.config.data_dir, hub.node.environment.wall_clock()
    app.state.hub = hub
    app.state.replays = Replays(Path(data_dir) if data_dir else None, int(now * 1000))
    if not hub.config.origins:
        return Limits(app, hub)
    # It is outside the limits, so that a page can read a 429 too.
    return CORSMiddleware(
        Limits(app, hub),
        allow_origins=hub.config.origins,
        allow_methods=_BOTH,
        allow_headers=_PAGE_HEADERS,
        expose_headers=["Retry-After"],
    )
