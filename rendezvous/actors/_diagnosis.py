"""Why a search has not found a neighbour yet, in words that name the cure."""

from collections.abc import Collection, Sequence

from .._base.clock import EARLIEST_PLAUSIBLE_TIME
from ..events import TWIN_PREFERRED, JoinFailed, State, Status
from ..records import Fetched

_ALSO_UNREADABLE = ". There are also records that our secret cannot open; check it"
_SET_CLOCK = "set the clock on both machines, for example with NTP"


def diagnose(
    now: float,
    fetches: Sequence[Fetched],
    failures: Collection[JoinFailed],
    given: Collection[bytes],
    dialling: int,
) -> Status:
    """`given` are the peers that the user named; `dialling` counts those not yet failed."""
    for failure in failures:
        if failure.clock_offset is not None:
            detail = f"found peer {failure.peer.hex()[:8]}, but {failure.reason}; {_SET_CLOCK}"
            return Status(State.CLOCK_SKEW, detail)
    if now < EARLIEST_PLAUSIBLE_TIME:
        return Status(State.CLOCK_SKEW, "this machine's clock is years behind; set it")
    for failure in failures:
        if failure.untrusted:
            return Status(
                State.NOT_TRUSTED, f"found peer {failure.peer.hex()[:8]}, but {failure.reason}"
            )
    for failure in failures:
        if failure.refused and failure.peer in given:
            return Status(
                State.WRONG_SECRET,
                f"peer {failure.peer.hex()[:8]} refused us; check the topic name and the secret",
            )
    for failure in failures:
        if failure.reason == TWIN_PREFERRED:
            return Status(
                State.PEERS_UNREACHABLE,
                f"found peer {failure.peer.hex()[:8]}, but {failure.reason}; "
                "stop that node, or give this one a new data directory, not a copy",
            )
    if dialling:
        return Status(State.SEARCHING, "found peers, and dialling them")
    for failure in failures:
        if failure.refused:  # Its record opened with our secret, so it held that a moment ago.
            return Status(
                State.WRONG_SECRET,
                f"peer {failure.peer.hex()[:8]} no longer has this topic with our secret; "
                "if the secret was changed, ask a member for the new one",
            )
    is_unreadable = any(fetch.unreadable for fetch in fetches)
    if failures:
        # Our own earlier runs leave records that open, even with the wrong secret.
        also = _ALSO_UNREADABLE if is_unreadable else ""
        failure = max(failures, key=lambda failure: "--" in failure.reason)  # One with a cure.
        cure = "" if "--" in failure.reason else " (with --dht, give every peer --relay)"
        return Status(
            State.PEERS_UNREACHABLE,
            f"found {len(failures)} peer(s) but could not join any "
            f"({failure.peer.hex()[:8]}: {failure.reason}); they may have left, "
            f"or a firewall or NAT may block their port, which iroh can get through{cure}{also}",
        )
    if not fetches:
        return Status(State.SEARCHING, "looking for records")
    if not any(fetch.reachable for fetch in fetches):
        return Status(
            State.DHT_UNREACHABLE,
            "no DHT node answers; check the routers, the network, and that UDP is allowed",
        )
    if is_unreadable:
        return Status(
            State.WRONG_SECRET,
            "this topic has records that our secret cannot open; check the secret",
        )
    return Status(State.NOBODY_HERE, "the search works, but nobody else is on this topic yet")
