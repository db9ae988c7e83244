"""Bounded requests to one verified hub."""

import json
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

import trio

from .._base.extras import require
from .._base.tasks import open_background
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
    """A hub refused a request with `status`, or with None could not be reached or verified.

    If a member gave no answer, `reason` is that of an `UnreachableError`, or `timeout`.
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
        with self._failures(), trio.fail_after(_REQUEST_SECONDS):
            async with self._http.stream(method, url, content=body, headers=headers) as response:
                await _raise_refusal(response)
                return await _read_all(response)

    @asynccontextmanager
    async def follow(self, url: str, headers: Mapping[str, str]) -> AsyncIterator["_Events"]:
        with self._failures(), trio.fail_after(_REQUEST_SECONDS):
            request = self._http.build_request("GET", url, headers=headers)
            response = await self._http.send(request, stream=True)
        try:
            with self._failures(), trio.fail_after(_REQUEST_SECONDS):
                await _raise_refusal(response)
            async with open_background() as nursery:
                events = _Events()
                nursery.start_soon(events.fill, self, response)
                yield events
        finally:
            with trio.move_on_after(1, shield=True):
                await response.aclose()

    @contextmanager
    def _failures(self) -> Iterator[None]:
        import httpx

        try:
            yield
        except (httpx.HTTPError, trio.TooSlowError) as error:
            if (failure := self.check.failure) is not None:
                raise HubError(
                    f"the hub is not verified: {failure}; pin it with the spki that "
                    "`rendezvous id` prints there, or name its authority"
                ) from None
            cause = str(error) or "no answer"
            raise HubError(
                f"cannot reach the hub: {cause}; check the URL, and its http or https"
            ) from None


class _Events:
    """The `data` of each server-sent event. A hub writes it as one line."""

    def __init__(self) -> None:
        self._send, self._chunks = trio.open_memory_channel[bytes | HubError](0)
        self._unread = bytearray()

    async def fill(self, connection: Connection, response: "httpx.Response") -> None:
        """In a task of its own, because a cancelled read would end httpx's stream."""
        with self._send:
            try:
                with connection._failures():
                    async for chunk in response.aiter_raw():
                        await self._send.send(chunk)
            except HubError as error:
                await self._send.send(error)

    def __aiter__(self) -> "_Events":
        return self

    async def __anext__(self) -> dict[str, Any]:
        await trio.lowlevel.checkpoint_if_cancelled()
        while True:
            while (end := self._unread.find(b"\n")) >= 0:
                line = bytes(self._unread[:end])
                del self._unread[: end + 1]
                if line.startswith(b"data: "):
                    return parse_object(line[6:])
            if len(self._unread) > _MAX_RESPONSE_BYTES:
                raise HubError(_NOT_A_HUB)
            if isinstance(chunk := await anext(self._chunks), HubError):
                raise chunk
            self._unread += chunk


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
    require("hub", "httpx")
    import httpx

    async with httpx.AsyncClient(
        base_url=url,
        headers={"Accept-Encoding": "identity"},
        verify=check.context,
        trust_env=False,
        timeout=_REQUEST_SECONDS,
    ) as http:
        yield Connection(http, check)
