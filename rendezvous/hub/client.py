"""A small client for a hub, by bearer token or by wallet."""

import json
import os
import re
import secrets
import time
from collections.abc import AsyncIterator, Collection
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote

from ..chat.canonical import Fields, string_to_sign
from ..chat.wallet import Wallet, parse_address
from ..errors import ConfigError, UntrustedError
from ..identity.entries import parse_fingerprint
from ..identity.peer_list import ListedPeer, verify_peer_list
from ..identity.verifier import ServerCheck
from ..messages.group_change import NONCE_BYTES, Kind, Operation, group_chat_id
from .connection import Connection, HubError, hub_host, open_connection, parse_object

Json = dict[str, Any]


class HubClient:
    """A client of one hub, from `open_hub_client`. It works under trio and under asyncio.

    Ids, chats and addresses are hex text, and messages and events are the hub's JSON objects. The
    methods from `send` to `status` use the token. The rest are for chats, and use the wallet. Every
    method can raise these errors.

    Raises:
        HubError: The hub refused the request, could not be verified, or gave no answer within 30 s.
        ConfigError: A chat's method was called with no `wallet` or `node`, or with a malformed id
            or address.
    """

    def __init__(
        self, connection: Connection, token: str | None, wallet: Wallet | None, node: str | None
    ) -> None:
        self._connection = connection
        self._bearer = {} if token is None else {"Authorization": f"Bearer {token}"}
        self._wallet = wallet
        self._node = node
        self._last_ms = 0

    async def send(self, topic: str, payload: bytes) -> str:
        """Broadcast a message to a topic, and return its id."""
        return _id(await self._by_token("POST", _path(topic, "messages"), payload))

    async def history(self, topic: str, *, since: float = 0) -> AsyncIterator[Json]:
        """Iterate over a topic's stored messages from Unix time `since` on, in stamp order."""
        query = f"since={since:.3f}"
        while query:
            page = await self._by_token("GET", f"{_path(topic, 'messages')}?{query}")
            for message in page["messages"]:
                yield message
            query = f"after={quote(page['next'])}" if page["next"] else ""

    def open_events(
        self, topic: str, *, after: str | None = None
    ) -> AbstractAsyncContextManager[AsyncIterator[Json]]:
        """Follow a topic's events. Use it with `async with`, which gives an async iterator.

        The events start now, or after the message whose id is `after`.
        """
        resume = {} if after is None else {"Last-Event-ID": after}
        return self._connection.follow(_path(topic, "events"), self._bearer | resume)

    async def topic_members(self, topic: str) -> list[Json]:
        """Return every live member but the hub, each with `peer`, `name` and `metadata`."""
        answer = await self._by_token("GET", _path(topic, "members"))
        if not isinstance(members := answer.get("members"), list):
            raise HubError("the answer is not a hub's; check the URL")
        return members

    async def send_to_member(self, topic: str, member: str, payload: bytes) -> str:
        """Give a message to one member, and return its id once it has arrived."""
        path = _path(topic, "members", member, "messages")
        return _id(await self._by_token("POST", path, payload))

    async def request(self, topic: str, member: str, payload: bytes) -> bytes:
        """Ask one member, and return its reply. Cancelling this tells the member."""
        path = _path(topic, "members", member, "requests")
        return await self._connection.fetch("POST", path, self._bearer, payload)

    async def status(self) -> Json:
        """Return the hub's report on itself and its topics."""
        return await self._by_token("GET", "/status")

    async def send_direct(self, topic: str, to: str, text: str) -> str:
        """Send text to the wallet with the address `to`, and return the message's id."""
        return _id(await self._by_wallet("POST", _path(topic, "dms", to, "messages"), text=text))

    async def read_direct(self, topic: str, other: str) -> list[Json]:
        """Return all the messages between our wallet and the one with the address `other`."""
        return await self._read_chat(_path(topic, "dms", other, "messages"))

    async def create_group(self, topic: str) -> str:
        """Make a group whose admin is our wallet, and return its chat id."""
        admin, nonce = self._signer().address_bytes, secrets.token_bytes(NONCE_BYTES)
        proof = self._prove(group_chat_id(admin, nonce), admin, Kind.CREATE)
        path = _path(topic, "groups")
        return _id(await self._by_wallet("POST", path, nonce=nonce.hex(), **proof))

    async def add_member(self, topic: str, chat: str, address: str) -> None:
        """Add a wallet to a group. Only the group's admin may."""
        await self._change(topic, chat, address, Kind.ADD)

    async def remove_member(self, topic: str, chat: str, address: str) -> None:
        """Remove a wallet from a group. Only the group's admin may."""
        await self._change(topic, chat, address, Kind.REMOVE)

    async def members(self, topic: str, chat: str) -> list[str]:
        """Return the addresses of a group's wallets."""
        group = await self._by_wallet("GET", _path(topic, "groups", chat, "members"))
        return list(group["members"])

    async def send_to_group(self, topic: str, chat: str, text: str) -> str:
        """Send text to a group, and return the message's id."""
        path = _path(topic, "groups", chat, "messages")
        return _id(await self._by_wallet("POST", path, text=text))

    async def read_group(self, topic: str, chat: str) -> list[Json]:
        """Return all the messages of a group."""
        return await self._read_chat(_path(topic, "groups", chat, "messages"))

    async def _change(self, topic: str, chat: str, address: str, kind: Kind) -> None:
        if not re.fullmatch("(0x)?[0-9a-fA-F]{64}", chat):
            raise ConfigError("a chat's id is 64 hex digits")
        proof = self._prove(bytes.fromhex(chat[-64:]), parse_address(address), kind)
        path = _path(topic, "groups", chat, "members")
        await self._by_wallet("POST", path, op=kind.name.lower(), target=address, **proof)

    async def _read_chat(self, path: str) -> list[Json]:
        found: list[Json] = []
        after = "0"
        while after:
            page = await self._by_wallet("GET", path, f"after={quote(after)}")
            found += page["messages"]
            after = page["next"]
        return found

    def _signer(self) -> Wallet:
        if self._wallet is None or self._node is None:
            raise ConfigError("chats need a wallet and the hub's PeerId; pass wallet= and node=")
        return self._wallet

    def _now_ms(self) -> int:
        """Never the same twice, since a hub takes an equal request for a replay."""
        self._last_ms = max(self._last_ms + 1, int(time.time() * 1000))
        return self._last_ms

    def _prove(self, chat: bytes, target: bytes, kind: Kind) -> dict[str, str]:
        operation = Operation(chat, target, kind, self._now_ms()).signed_by(self._signer())
        return {"time_ms": str(operation.time_ms), "signature": operation.signature.hex()}

    async def _by_token(self, method: str, url: str, body: bytes = b"") -> Json:
        return parse_object(await self._connection.fetch(method, url, self._bearer, body))

    async def _by_wallet(self, method: str, path: str, query: str = "", **fields: str) -> Json:
        wallet, node, now_ms = self._signer(), self._node or "", self._now_ms()
        body, kind = json.dumps(fields).encode() if fields else b"", "application/json"
        parts = Fields.of_query(query.encode()), Fields.of_body(body, kind)
        headers = {
            "Content-Type": kind,
            "X-User": wallet.address,
            "X-Ts": str(now_ms),
            "X-Node": node,
            "X-Sig": wallet.sign(string_to_sign(method, path, *parts, now_ms, node)).hex(),
        }
        url = f"{path}?{query}" if query else path
        return parse_object(await self._connection.fetch(method, url, headers, body))


def _path(*segments: str) -> str:
    # Dots are escaped too, or a topic named ".." would be taken for a step up.
    return "/topics/" + "/".join(quote(each, safe="").replace(".", "%2E") for each in segments)


def _id(answer: Json) -> str:
    if not isinstance(id := answer.get("id"), str):
        raise HubError("the answer is not a hub's; check the URL")
    return id


def open_hub_client(
    url: str,
    *,
    token: str | None = None,
    wallet: Wallet | None = None,
    node: str | None = None,
    pins: Collection[str] | None = None,
    ca_file: str | os.PathLike[str] | None = None,
) -> AbstractAsyncContextManager[HubClient]:
    """Make a client for a hub, for as long as an `async with` block lasts.

    Args:
        url: The hub's URL. Plain HTTP is for loopback only.
        token: A bearer token, as from `rendezvous token create`.
        wallet: The wallet that signs the requests for chats.
        node: The hub's PeerId, which `rendezvous id` prints there. Chats need it.
        pins: Fingerprints, of which the hub's certificate must match one. Without them, an
            authority must vouch for its host name.
        ca_file: A PEM file with the authority to trust.

    Raises:
        ConfigError: An argument is malformed.
        StartupError: The `hub` extra is not installed.
    """
    if token is not None and not (token.isascii() and token.isprintable() and " " not in token):
        raise ConfigError(
            "that is not a token; make one with `rendezvous token create me --scope read,write`"
        )
    known = None if pins is None else [parse_fingerprint(pin) for pin in pins]
    check = ServerCheck(known, Path(ca_file) if ca_file else None)
    hub_host(url)

    @asynccontextmanager
    async def opened() -> AsyncIterator[HubClient]:
        async with open_connection(url, check) as connection:
            yield HubClient(connection, token, wallet, node)

    return opened()


async def fetch_peer_list(client: HubClient, pins: Collection[str]) -> list[ListedPeer]:
    """The hub's signed list of peers, for `--seed-url`. It is not public."""
    document = await client._connection.fetch("GET", "/peers/keys", client._bearer)
    check = client._connection.check
    pins = {*pins, *(check.known or ())}
    try:
        return verify_peer_list(document, time.time(), pins=pins, sender_spki=check.spki)
    except UntrustedError as error:
        cure = "pin the hub with the spki that `rendezvous id` prints there"
        raise HubError(f"{error}; {cure}") from None
