"""Bounded requests to one verified hub, under trio or asyncio.

httpx and anyio come with the `hub` extra, so they are imported where they are used.
"""

import asyncio
import json
import ssl
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from .._base.extras import require
from .._base.tasks import open_background
from .._base.trio_only import is_under_asyncio
from ..errors import ConfigError, RendezvousError
from ..identity.verifier import ServerCheck
from ..peers import Reach, is_ip, reach

if TYPE_CHECKING:
    import httpx

_REQUEST_SECONDS = 30.0
"""Also the longest silence on a stream, which has a heartbeat twice as often."""
_MAX_RESPONSE_BYTES = 64 << 20
_NOT_A_HUB = "the answer is not a hub's; check the URL"


class HubError(RendezvousError):
    """A hub refused a request, or could not be reached or verified.

    Attributes:
        status: The HTTP status of a refusal, and otherwise None.
        reason: If a member gave no answer, the reason of an `UnreachableError`, or `timeout`.
            Otherwise None.
    """

    def __init__(self, text: str, status: int | None = None, reason: str | None = None) -> None:
        super().__init__(text)
        self.status = status
        self.reason = reason


class Connection:
    def __init__(self, http: "httpx.AsyncClient", check: ServerCheck) -> None:
        self.check = check
        self._http = http

    async def fetch(
        self, method: str, url: str, headers: Mapping[str, str], body: bytes = b""
    ) -> bytes:
        with self._failures(_REQUEST_SECONDS):
            async with self._http.stream(method, url, content=body, headers=headers) as response:
                await _raise_refusal(response)
                return await _read_all(response)

    @asynccontextmanager
    async def follow(self, url: str, headers: Mapping[str, str]) -> AsyncIterator["_Events"]:
        import anyio

        with self._failures(_REQUEST_SECONDS):
            request = self._http.build_request("GET", url, headers=headers)
            response = await self._http.send(request, stream=True)
        try:
            with self._failures(_REQUEST_SECONDS):
                await _raise_refusal(response)
            events = _Events()
            async with _beside(lambda: events.fill(self, response)):
                yield events
        finally:
            with anyio.move_on_after(1, shield=True):
                await response.aclose()

    @contextmanager
    def _failures(self, seconds: float | None) -> Iterator[None]:
        import anyio
        import httpx

        try:
            with anyio.fail_after(seconds):
                yield
        except (httpx.HTTPError, ssl.SSLError, TimeoutError) as error:
            if (failure := self.check.failure) is not None:
                raise HubError(
                    f"the hub is not verified: {failure}; pin it with the spki that "
                    "`rendezvous id` prints there (--pin), or name its authority (--ca-file)"
                ) from None
            cause = str(error).removesuffix(".") or "no answer"
            raise HubError(
                f"cannot reach the hub: {cause}; check the URL, and its http or https"
            ) from None


@asynccontextmanager
async def _beside(function: Callable[[], Coroutine[Any, Any, None]]) -> AsyncIterator[None]:
    """Run a task for as long as the block. anyio's groups would wrap what the block raises."""
    import anyio

    if not is_under_asyncio():
        async with open_background() as nursery:
            nursery.start_soon(function)
            yield
        return
    task = asyncio.create_task(function())
    try:
        yield
    finally:
        with anyio.CancelScope(shield=True):
            while not task.done():  # anyio can take a cancellation for one of its own timeouts.
                task.cancel()
                await asyncio.wait([task], timeout=0.1)
        if not task.cancelled():
            task.result()


class _Events:
    """The `data` of each server-sent event. A hub writes it as one line.

    Bytes go straight into the buffer, since asyncio can cancel a task that was just handed some.
    """

    def __init__(self) -> None:
        import anyio

        self._unread = bytearray()
        self._has_ended = False
        self._error: HubError | None = None
        self._new_event = anyio.Event
        self._wanted, self._changed = anyio.Event(), anyio.Event()
        self._check_cancelled = anyio.lowlevel.checkpoint_if_cancelled

    async def fill(self, connection: Connection, response: "httpx.Response") -> None:
        """In a task of its own, because a cancelled read would end httpx's stream."""
        try:
            with connection._failures(None):
                async for chunk in response.aiter_raw():
                    await self._wanted.wait()
                    self._unread += chunk
                    self._changed.set()
                    self._wanted, self._changed = self._new_event(), self._new_event()
        except HubError as error:
            self._error = error
        finally:
            self._has_ended = True
            self._changed.set()

    def __aiter__(self) -> "_Events":
        return self

    async def __anext__(self) -> dict[str, Any]:
        await self._check_cancelled()
        while True:
            while (end := self._unread.find(b"\n")) >= 0:
                line = bytes(self._unread[:end])
                del self._unread[: end + 1]
                if line.startswith(b"data: "):
                    return parse_object(line[6:])
            if len(self._unread) > _MAX_RESPONSE_BYTES:
                raise HubError(_NOT_A_HUB)
            if self._has_ended:
                error, self._error = self._error, None
                raise error or StopAsyncIteration
            self._wanted.set()
            await self._changed.wait()


async def _read_all(response: "httpx.Response") -> bytes:
    content = bytearray()
    async for chunk in response.aiter_raw():
        content += chunk
        if len(content) > _MAX_RESPONSE_BYTES:
            raise HubError(_NOT_A_HUB)
    return bytes(content)


async def _raise_refusal(response: "httpx.Response") -> None:
    if not response.is_success:
        try:
            fields = parse_object(await _read_all(response))
        except HubError:
            fields = {}
        status, reason = response.status_code, fields.get("reason")
        text = f"the hub answered {status}: {fields.get('error') or response.reason_phrase}"
        raise HubError(text, status, reason if isinstance(reason, str) else None)


def parse_object(content: bytes) -> dict[str, Any]:
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict):
        raise HubError(_NOT_A_HUB)
    return document


def hub_host(url: str) -> str:
    """Plain HTTP would show the token to the network, so it is for loopback only."""
    try:
        parts = urlsplit(url)
        host, _ = parts.hostname, parts.port
    except ValueError:
        host = None
    if not host or parts.scheme not in ("http", "https") or parts.username or not url.isprintable():
        raise ConfigError("a hub's URL looks like https://HOST:PORT, or http://127.0.0.1:PORT")
    is_loopback = host == "localhost" or (is_ip(host) and reach(host) is Reach.MACHINE)
    if parts.scheme == "http" and not is_loopback:
        raise ConfigError("plain HTTP is for loopback only; use https")
    return host


@asynccontextmanager
async def open_connection(url: str, check: ServerCheck) -> AsyncIterator[Connection]:
    require("hub", "httpx", "anyio")
    import httpx

    async with httpx.AsyncClient(
        base_url=url,
        headers={"Accept-Encoding": "identity"},
        verify=check.context,
        trust_env=False,
        timeout=_REQUEST_SECONDS,
    ) as http:
        yield Connection(http, check)
