"""Who is in a chat. A group is a CRDT of the changes that its admin signs."""

from collections.abc import Iterable
from dataclasses import dataclass

from blake3 import blake3

from ..messages.group_change import Kind, Operation, founds_group, is_by


def direct_chat_id(one: bytes, other: bytes) -> bytes:
    return blake3(b"p2p-mes:chat:dm:v1:" + b"".join(sorted((one, other)))).digest()


@dataclass(frozen=True, slots=True)
class Group:
    admin: bytes
    members: frozenset[bytes]
    """The admin is always one."""


def merge(chat: bytes, operations: Iterable[Operation]) -> Group | None:
    """The group that a set of operations describes, in any order; None until it has its Create."""
    own = [operation for operation in operations if operation.chat == chat]
    if (admin := next((each.target for each in own if founds_group(each)), None)) is None:
        return None
    changes = [each for each in own if each.kind is not Kind.CREATE and is_by(admin, each)]
    latest = {c.target: c.kind for c in sorted(changes, key=lambda c: (c.time_ms, c.kind))}
    return Group(
        admin, frozenset({admin, *(who for who, kind in latest.items() if kind is Kind.ADD)})
    )
