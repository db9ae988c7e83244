"""Wallets' direct messages and groups, carried in a topic's history.

The caller has checked that a request comes from `sender`. Other nodes take this node's word for
that, but check every membership operation for themselves.
"""

from contextlib import aclosing, suppress
from dataclasses import dataclass

from .._base.ethereum import ADDRESS_BYTES
from ..errors import ConfigError, ProtocolError, RendezvousError
from ..history.log import subject_of
from ..history.shares import Owner
from ..messages.group_change import Kind, Operation, founds_group, is_by
from ..messages.kinds import Scope
from ..messages.stamps import message_id
from ..peers import Id
from ..topic import Topic, topic_parts
from . import membership
from .membership import Group

_HEAD_BYTES = 32 + ADDRESS_BYTES


class ForbiddenError(RendezvousError):
    """The wallet may not do that in this chat."""


@dataclass(frozen=True, slots=True)
class ChatMessage:
    id: Id
    sender: bytes
    stamp: int
    text: str
    node: Id
    """The node that vouches for the sender, and signed the stamp."""


class Chats:
    def __init__(self, topic: Topic) -> None:
        swarm = topic_parts(topic).swarm
        if swarm.archive is None:
            raise ConfigError("chats are kept in the history; turn that on with --history")
        self._sender = swarm.sender
        self._archive = swarm.archive
        self._carrier = Owner(topic.id, True)

    async def send_direct(self, sender: bytes, recipient: bytes, text: str) -> Id:
        return await self._say(membership.direct_chat_id(sender, recipient), sender, text)

    async def send_to_group(self, sender: bytes, chat: bytes, text: str) -> Id:
        await self._check_member(sender, chat)
        return await self._say(chat, sender, text)

    async def read_direct(self, reader: bytes, other: bytes, after: int = 0) -> list[ChatMessage]:
        return await self._read(membership.direct_chat_id(reader, other), after)

    async def read_group(self, reader: bytes, chat: bytes, after: int = 0) -> list[ChatMessage]:
        await self._check_member(reader, chat)
        return await self._read(chat, after)

    async def apply(self, operation: Operation) -> None:
        """Store and spread an operation. One that a known one outdates changes nothing."""
        group = await self.group(operation.chat)
        if not founds_group(operation):
            is_change = operation.kind is not Kind.CREATE
            if not (is_change and group and is_by(group.admin, operation)):
                raise ForbiddenError("that is not signed by the admin of a known group")
        if not self._archive.groups.decides(operation):
            return
        if not self._archive.groups.has_room(operation, self._carrier):
            raise RendezvousError("the room that is left is for removals; raise history.max_bytes")
        await self._write(Scope.GROUP_CHANGE, operation.encode())

    async def group(self, chat: bytes) -> Group | None:
        return membership.merge(chat, await self._operations(chat))

    async def _check_member(self, wallet: bytes, chat: bytes) -> None:
        if (group := await self.group(chat)) is None or wallet not in group.members:
            raise ForbiddenError("that wallet is not a member of this group")

    async def _operations(self, chat: bytes) -> list[Operation]:
        operations = []
        subject = subject_of(Scope.GROUP_CHANGE, chat)
        async for message in self._archive.read((0, b""), subject, from_anyone=True):
            with suppress(ProtocolError):
                operations.append(Operation.decode(message.payload))
        return operations

    async def _say(self, chat: bytes, sender: bytes, text: str) -> Id:
        stamp = await self._write(Scope.CHAT, chat + sender + text.encode())
        return Id(message_id(chat, sender, stamp, text.encode()))

    async def _read(self, chat: bytes, after: int, limit: int = 100) -> list[ChatMessage]:
        """The next messages with a stamp above `after`."""
        found: list[ChatMessage] = []
        async with aclosing(
            self._archive.read((after + 1, b""), subject_of(Scope.CHAT, chat))
        ) as log:
            async for message in log:
                if len(found) >= limit and message.stamp != found[-1].stamp:
                    break
                sender, text = message.payload[32:_HEAD_BYTES], message.payload[_HEAD_BYTES:]
                id = Id(message_id(chat, sender, message.stamp, text))
                found.append(
                    ChatMessage(
                        id, sender, message.stamp, text.decode(errors="replace"), message.author
                    )
                )
        return found

    async def _write(self, scope: Scope, payload: bytes) -> int:
        """Returns the stamp, once the message is in our log."""
        message = await self._sender.put(payload, scope)
        await self._sender.wait_signed()
        if not self._archive.log.has([message.id]) and not self._archive.groups.is_outdated(
            message.id
        ):
            raise RendezvousError(
                "it was sent, but not stored here; check the disk and history.max_bytes"
            )
        return message.stamp
