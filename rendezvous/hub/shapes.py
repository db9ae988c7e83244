"""Events as JSON objects, the same on stdout and over HTTP."""

import base64

from ..events import (
    Lagged,
    Member,
    MemberChanged,
    MemberDown,
    MemberUp,
    Message,
    Missed,
    NeighborDown,
    NeighborUp,
    Status,
)


def _payload_fields(payload: bytes) -> dict[str, str]:
    try:
        return {"text": payload.decode()}
    except UnicodeDecodeError:
        return {"base64": base64.b64encode(payload).decode()}


def member_fields(member: Member) -> dict[str, object]:
    return {"peer": member.id.hex(), "name": member.name, "metadata": dict(member.metadata)}


def event_fields(event: object) -> dict[str, object] | None:
    """None for a failed join, which the status sums up."""
    match event:
        case Message(payload, author, id):
            return {
                "event": "message",
                "id": id.hex(),
                "author": author.hex() or None,
                **_payload_fields(payload),
                "catch_up": event.catch_up,
                "timestamp": event.timestamp,
                "name": event.name,
                "direct": event.direct,
            }
        case MemberUp(member):
            return {"event": "member_up", **member_fields(member)}
        case MemberChanged(member):
            return {"event": "member_changed", **member_fields(member)}
        case MemberDown(member, reason):
            return {"event": "member_down", **member_fields(member), "reason": reason}
        case NeighborUp(peer):
            return {"event": "neighbor_up", "peer": peer.hex()}
        case NeighborDown(peer, reason):
            return {"event": "neighbor_down", "peer": peer.hex(), "reason": reason}
        case Status(state, detail):
            return {"event": "status", "state": state.value, "detail": detail}
        case Missed(author, count):
            return {"event": "missed", "author": author.hex(), "count": count}
        case Lagged(count):
            return {"event": "lagged", "count": count}
    return None
