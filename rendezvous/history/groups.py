"""Which changes to wallets' groups a log keeps. They never expire, so each must earn its place.

A change is kept if the group's admin signed it and it is the latest for its target, whichever node
carried it. It then replaces the one before, and so a removal always fits. The others share a
quarter of the log, and no node may take more than it leaves free.
"""

from collections import Counter
from typing import NamedTuple

from .._base.tables import drop_oldest
from ..errors import ProtocolError
from ..events import Message
from ..messages.batch import Batch
from ..messages.group_change import Kind, Operation, founds_group, is_by
from .log import MessageLog
from .shares import Owner

_SHARE = 1 / 4
_MAX_DECLINED = 1 << 16
_MAX_WAITING = 1024
_MAX_FORGERS = 1024


class _Latest(NamedTuple):
    rank: tuple[int, Kind]
    id: bytes


class _Waiting(NamedTuple):
    operation: Operation
    batch: Batch
    """With that one message."""
    trusted: bool


class GroupChanges:
    def __init__(self, log: MessageLog) -> None:
        self._log = log
        self._admins: dict[bytes, bytes] = {}
        self._latest: dict[tuple[bytes, bytes], _Latest] = {}
        """By group and target."""
        self._declined: dict[bytes, None] = {}
        self._waiting: dict[bytes, _Waiting] = {}
        """By id: those whose group we do not know yet, or for which there is no room."""
        self._forgers: dict[bytes, None] = {}
        """An honest node verifies what it carries. Checking a signature can take milliseconds."""
        self._load()

    def __contains__(self, id: object) -> bool:
        """Whether we have seen that change, and not stored it."""
        return id in self._declined or id in self._waiting

    def is_outdated(self, id: bytes) -> bool:
        return id in self._declined

    def decides(self, operation: Operation) -> bool:
        """Whether a change would alter what we keep, if it is authentic."""
        if operation.kind is Kind.CREATE:
            return operation.chat not in self._admins
        latest = self._latest.get((operation.chat, operation.target))
        is_later = latest is None or (operation.time_ms, operation.kind) > latest.rank
        return is_later and operation.target != self._admins.get(operation.chat)

    def has_room(self, operation: Operation, owner: Owner) -> bool:
        shares = self._log.shares
        free = self._log.config.max_bytes * _SHARE - shares.lasting_bytes
        replaces = (operation.chat, operation.target) in self._latest
        return replaces or shares.lasting_bytes_of(owner) < free

    def add(self, batch: Batch, *, trusted: bool) -> int:
        """Returns how many changes were stored."""
        chats = []
        for message in batch.messages:
            if (operation := self._read(batch.author, message)) is not None:
                waiting = _Waiting(operation, batch._replace(messages=(message,)), trusted)
                chats += [operation.chat] if self._place(waiting) else []
        released = [w for w in self._waiting.values() if w.operation.chat in chats] if chats else []
        return len(chats) + sum(map(self._place, released))

    def _read(self, author: bytes, message: Message) -> Operation | None:
        try:
            if author not in self._forgers:
                return Operation.decode(message.payload)
        except ProtocolError:
            pass
        self._decline(message.id)
        return None

    def _place(self, change: _Waiting) -> bool:
        operation, batch, trusted = change
        id = batch.messages[0].id
        self._waiting.pop(id, None)
        is_orphan = operation.kind is not Kind.CREATE and operation.chat not in self._admins
        if not self.decides(operation) or batch.author in self._forgers:
            self._decline(id)
        elif is_orphan or not self.has_room(operation, Owner(batch.author, trusted)):
            self._keep_waiting(id, change)
        elif not self._is_authentic(operation):
            self._decline(id)
            self._forgers[batch.author] = None
            drop_oldest(self._forgers, _MAX_FORGERS)
        elif self._log.add(batch, trusted=trusted)[0]:
            self._log.remove(self._note(operation, id))
            return True
        return False

    def _is_authentic(self, operation: Operation) -> bool:
        if operation.kind is Kind.CREATE:
            return founds_group(operation)
        admin = self._admins.get(operation.chat)
        return admin is not None and is_by(admin, operation)

    def _note(self, operation: Operation, id: bytes) -> list[bytes]:
        """Returns the id of the change that this one replaces, if there is one."""
        if operation.kind is Kind.CREATE:
            self._admins[operation.chat] = operation.target
            return []
        earlier = self._latest.get(key := (operation.chat, operation.target))
        self._latest[key] = _Latest((operation.time_ms, operation.kind), id)
        if earlier is None:
            return []
        self._decline(earlier.id)
        return [earlier.id]

    def _keep_waiting(self, id: bytes, change: _Waiting) -> None:
        self._waiting[id] = change
        if len(self._waiting) > _MAX_WAITING:
            counts = Counter(each.batch.author for each in self._waiting.values())
            ((heaviest, count),) = counts.most_common(1)
            its = [id for id, each in self._waiting.items() if each.batch.author == heaviest]
            for id in its[: count // 4 + 1]:
                del self._waiting[id]

    def _decline(self, id: bytes) -> None:
        self._declined[id] = None
        drop_oldest(self._declined, _MAX_DECLINED)

    def _load(self) -> None:
        """A kill can leave a replaced change behind, and a log of version 1 may hold anything."""
        log, stored, junk = self._log, [], []
        for id, payload in log.lasting():
            try:
                stored.append((Operation.decode(payload), id))
            except ProtocolError:
                junk.append(id)
        for operation, id in sorted(stored, key=lambda each: each[0].kind is not Kind.CREATE):
            if self.decides(operation) and (log.is_sifted or self._is_authentic(operation)):
                junk += self._note(operation, id)
            else:
                junk.append(id)
        log.remove(junk)
        for id in junk:
            self._decline(id)
        if not log.is_sifted:
            log.mark_sifted()
