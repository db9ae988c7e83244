"""The trace of a run, and its file: a JSON header line, and then one JSON array per event."""

import hashlib
import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..errors import ConfigError

_FORMAT = "rendezvous-trace"
_VERSION = 1
_MAX_LINE_BYTES = 1 << 21

TraceEvent = tuple[float, int | None, str, *tuple[object, ...]]
"""The time, the member's number if there is one, the kind, and its details."""


@dataclass(frozen=True)
class TraceHeader:
    name: str
    scenario: str
    seed: int
    profile: str


def trace_lines(events: Iterable[TraceEvent]) -> Iterator[str]:
    return map(json.JSONEncoder(separators=(",", ":")).encode, events)


def trace_hash(events: Iterable[TraceEvent]) -> str:
    return hashlib.sha256("\n".join(trace_lines(events)).encode()).hexdigest()


def trace_file(header: TraceHeader, events: Sequence[TraceEvent]) -> str:
    first = json.dumps({"format": _FORMAT, "version": _VERSION, **vars(header)})
    return "\n".join((first, *trace_lines(events), ""))


def read_header(path: Path) -> TraceHeader:
    try:
        fields = json.loads(next(_lines(path), ""))
    except (ValueError, RecursionError):
        fields = None
    match fields:
        case {"format": "rendezvous-trace", "version": int(version)} if version > _VERSION:
            raise ConfigError(f"{path} was written by a later release; upgrade Rendezvous")
        case {"name": str(name), "scenario": str(text), "seed": int(seed), "profile": str(profile)}:
            return TraceHeader(name, text, seed, profile)
    raise ConfigError(
        f"{path} is not a trace; make one by adding --trace FILE when you play a scenario"
    )


def first_difference(path: Path, events: Iterable[TraceEvent]) -> str | None:
    saved = itertools.islice(_lines(path), 1, None)
    pairs = itertools.zip_longest(saved, trace_lines(events), fillvalue="the end")
    for number, (then, now) in enumerate(pairs, 1):
        if then != now:
            return f"event {number} differs: the trace has {then[:200]}, and this run has {now}"
    return None


def _lines(path: Path) -> Iterator[str]:
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            while line := file.readline(_MAX_LINE_BYTES):
                yield line.rstrip("\n")
    except OSError as error:
        raise ConfigError(
            f"cannot read the trace {path}: {error.strerror}; check the path"
        ) from None
