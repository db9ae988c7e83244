"""Which changes to wallets' groups a log keeps. They never expire, so each must earn its place.

A change is kept if the group's admin signed it and it is the latest for its target, whichever node
carried it. It then replaces the one before, and so a removal always fits. For that, each change
counts as the largest that could replace it. They share half of the log, and no node may take more
than it leaves free.

A change's carrier is the node that signed its batch, and its supplier the neighbour from which we
pulled it. A live one has no supplier.
"""

from collections import Counter
from typing import NamedTuple

from .._base.tables import drop_oldest
from ..errors import ProtocolError
from ..events import Message
from ..messages.batch import MAX_BATCH, Batch
from ..messages.group_change import Kind, Operation, founds_group, is_by
from ..messages.kinds import KINDS, Scope
from ..messages.numbering import ID_BYTES
from .log import ROW_BYTES, MessageLog
from .shares import Owner

_SHARE = 1 / 2
_LARGEST_BYTES = KINDS[Scope.GROUP_CHANGE].max_bytes + MAX_BATCH * ID_BYTES + 2 * ROW_BYTES
"""What a change takes if it is padded and was signed in a full batch: five times the usual."""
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
    supplier: bytes


class GroupChanges:
    def __init__(self, log: MessageLog) -> None:
        self._log = log
        self._admins: dict[bytes, bytes] = {}
        self._latest: dict[tuple[bytes, bytes], _Latest] = {}
        """By group and target."""
        self._declined: dict[bytes, None] = {}
        """Ids, each behind a supplier if it is declined only from that one."""
        self._waiting: dict[bytes, _Waiting] = {}
        """By id: those whose group we do not know yet, or for which there is no room."""
        self._has_forgotten = False
        self.revision = 0
        """It grows when a change that could not wait any longer may have become storable."""
        self._forgers: dict[bytes, None] = {}
        """Suppliers and carriers, in pairs, that we check no more: a check can take milliseconds.

        A forger may also be the first to carry a true change. So we still take its changes from
        any other supplier, since a supplier verifies what it stores.
        """
        self._load()

    def is_declined(self, id: bytes, supplier: bytes = b"") -> bool:
        """Whether we have seen that change, and have no use for another copy."""
        return id in self._declined or id in self._waiting or supplier + id in self._declined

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
        free = self._log.config.max_bytes * _SHARE / _LARGEST_BYTES - shares.lasting_count
        replaces = (operation.chat, operation.target) in self._latest
        return replaces or shares.lasting_count_of(owner) < free

    def add(self, batch: Batch, *, trusted: bool, supplier: bytes = b"") -> int:
        """Returns how many changes were stored."""
        chats = []
        for message in batch.messages:
            if (operation := self._read(message)) is not None:
                waiting = _Waiting(
                    operation, batch._replace(messages=(message,)), trusted, supplier
                )
                chats += [operation.chat] if self._place(waiting) else []
        released = [w for w in self._waiting.values() if w.operation.chat in chats] if chats else []
        return len(chats) + sum(map(self._place, released))

    def _read(self, message: Message) -> Operation | None:
        try:
            return Operation.decode(message.payload)
        except ProtocolError:
            self._decline(message.id)
            return None

    def _place(self, change: _Waiting) -> bool:
        operation, batch, trusted, supplier = change
        id = batch.messages[0].id
        self._waiting.pop(id, None)
        is_orphan = operation.kind is not Kind.CREATE and operation.chat not in self._admins
        if not self.decides(operation):
            self._decline(id)
        elif supplier + batch.author in self._forgers:
            if supplier:
                self._decline(supplier + id)
        elif is_orphan or not self.has_room(operation, Owner(batch.author, trusted)):
            self._keep_waiting(id, change)
        elif not self._is_authentic(operation):
            self._decline(id)
            self._forgers[supplier + batch.author] = None
            drop_oldest(self._forgers, _MAX_FORGERS)
        elif self._log.add(batch, trusted=trusted)[0]:
            if self._has_forgotten:
                self._has_forgotten, self.revision = False, self.revision + 1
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
            self._has_forgotten = True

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
        if not log.is_sifted:
            log.mark_sifted()
