"""The one buffer of recent batches, from which every neighbour is served, and the table of runs.

A batch leaves when it is the oldest of a full buffer, or older than the retention. If a neighbour
still lacks it then, it stays as overdue. Once those fill the buffer, their runs must wait.

Only a run that has batches here ever waits, and then for a neighbour that is behind us in that
same run. So no two nodes can wait for each other, and a quiet author passes a loud one.
"""

import math
from collections import deque

from .runs import Held, Run
from .settings import GossipConfig

MAX_RUNS = 8192
"""More than the simulator's largest swarm has authors."""

_ENTRY_BYTES = 256
"""About what a batch takes in memory beside its content."""
_SPARE_SHARE = 1 / 8
"""Of the buffer, this is left for batches that are on their way when a run is told to wait."""
_QUIET_SHARE = 1 / 64
_OVERSHOOT_BYTES = 4 << 20
"""Runs with nothing here may each add a batch to a full buffer, up to this in all."""
STUCK_SECONDS = 600.0
"""The largest batch crosses a link of 16 kbit/s in less."""
_FORGETTING_MARGIN_SECONDS = 60.0
"""Nodes differ by less than this on when a message was said."""
_NONCE_BYTES = 8


class Buffer:
    def __init__(self, config: GossipConfig, now: float, *, waits_for_slow: bool) -> None:
        self.runs: dict[bytes, Run] = {}
        self.is_alone = True
        """With no neighbour nothing new comes, so a full buffer is kept for the next one."""
        self.listening_since: dict[bytes, float] = {}
        """When each neighbour opened the topic."""
        self.lagging: dict[Run, None] = {}
        """The runs of which a neighbour can supply what we lack. `Demand` keeps this."""
        self.size_bytes = 0
        self.forgotten_seconds = 0.0
        """Of what was said up to this long after our opening, we no longer know what we had."""
        self.forgotten: list[Run] = []
        """For the owner to take."""
        self._config = config
        self._opened_at = now
        self._waits_for_slow = waits_for_slow
        self._usual_bytes = config.cache_bytes * (1 - _SPARE_SHARE)
        self._order: deque[tuple[float, Run]] = deque()
        """An entry for each batch that is not overdue, with the time that it came."""
        self._overdue: dict[Run, float] = {}
        """Each run that has overdue batches, and when it last lost one."""
        self._series: dict[bytes, list[Run]] = {}
        self._proven: dict[Run, None] = {}
        """Others' runs that their authors have signed for, the longest silent first."""
        self._unproven: dict[bytes, set[Run]] = {}
        """The rest, by who told of them. Telling costs nothing, so they push out no others."""
        self._forgotten_ms = 0

    @property
    def counts_from(self) -> float:
        """What a run that is new to us has said since then is owed to us."""
        return self._opened_at + self.forgotten_seconds

    def own_run(self, id: bytes) -> Run:
        return self.runs.get(id) or self._open(Run(id, True, 0, is_placed=True))

    def mentioned(self, id: bytes, peer: bytes) -> Run | None:
        """A run that a neighbour tells of. None if it has told of too many without proof."""
        run, unproven = self.runs.get(id), self._unproven[peer]
        if run is None or not (run.proof or run.is_ours or run in unproven):
            if len(unproven) >= MAX_RUNS:
                return None
            unproven.add(run := run or self._open(Run(id, False, self._forgotten_ms)))
        return run

    def prove(self, run: Run, proof: bytes, now: float) -> None:
        """Keep the author's latest word on a run."""
        if not run.proof:
            for unproven in self._unproven.values():
                unproven.discard(run)
        run.proof = proof
        if not run.is_ours:
            self._proven[run] = self._proven.pop(run, None)
            if len(self._proven) > MAX_RUNS:
                self._forget(next(iter(self._proven)), now)

    def runs_of(self, series: bytes) -> list[Run]:
        return self._series.get(series, [])

    def add(self, run: Run, held: Held, now: float) -> None:
        """Move a run on to the end of a batch."""
        run.next = held.end
        run.reach(held.end, held.said_at)
        run.batches.append(held)
        run.held_bytes += len(held.content) + _ENTRY_BYTES
        self.size_bytes += len(held.content) + _ENTRY_BYTES
        self._order.append((now, run))
        self.trim(now)
        while self.size_bytes > self._config.cache_bytes + _OVERSHOOT_BYTES and self._overdue:
            self._drop_overdue(next(iter(self._overdue)), now)

    def must_wait(self, run: Run) -> bool:
        """Whether a run's next batch should stay where it is for now."""
        is_loud = run.held_bytes > self._config.cache_bytes * _QUIET_SHARE
        limit = self._usual_bytes if is_loud else self._config.cache_bytes
        return run.overdue > 0 and self.size_bytes > limit

    def is_overfull(self, run: Run) -> bool:
        """Whether even a batch that is already on its way must be sent again later."""
        return run.overdue > 0 and self.size_bytes > self._config.cache_bytes

    def trim(self, now: float) -> None:
        if self.size_bytes > self._usual_bytes:
            for run in list(self._overdue):
                self.release(run, now)
        # The newest always stays, or a batch that is larger than the buffer would reach nobody.
        while self.size_bytes > self._usual_bytes and len(self._order) > 1:
            self._retire_oldest(now)

    def release(self, run: Run, now: float) -> None:
        """Drop the overdue batches that have expired or are in the way, if nobody lacks them."""
        while run.overdue and not self._is_lacked(run, oldest := run.batches[0]):
            is_in_the_way = self.size_bytes > self._usual_bytes and not self.is_alone
            if not is_in_the_way and now < oldest.said_at + self._config.cache_retention:
                return
            self._drop_overdue(run, now)

    def neighbor_up(self, peer: bytes, listening_since: float) -> None:
        self.listening_since[peer] = listening_since
        self._unproven[peer] = set()

    def neighbor_down(self, peer: bytes, now: float) -> None:
        del self.listening_since[peer], self._unproven[peer]
        for run in list(self.runs.values()):
            run.claims.pop(peer, None)
            if not (run.proof or run.is_ours or any(run in its for its in self._unproven.values())):
                self._forget(run, now)

    def sweep(self, now: float) -> float:
        """Drop what has expired. Returns when to do so again."""
        config = self._config
        while self._order and self._order[0][0] + config.cache_retention <= now:
            self._retire_oldest(now)
        for run, moved_at in list(self._overdue.items()):
            if now >= moved_at + STUCK_SECONDS:
                for peer in self.listening_since:
                    claim = run.claim_of(peer)
                    claim.is_stuck = claim.next < run.batches[0].end
            self.release(run, now)
        for run in list(self._proven):
            if now >= run.said_at + config.author_retention and not run.batches:
                self._forget(run, now)
        return now + config.cache_retention / 8 if self._proven or self.size_bytes else math.inf

    def _retire_oldest(self, now: float) -> None:
        _, run = self._order.popleft()
        run.overdue += 1
        self._overdue.setdefault(run, now)
        self.release(run, now)

    def _drop_overdue(self, run: Run, now: float) -> None:
        size = len(run.batches.popleft().content) + _ENTRY_BYTES
        run.held_bytes -= size
        self.size_bytes -= size
        run.overdue -= 1
        if run.overdue:
            self._overdue[run] = now
        else:
            del self._overdue[run]

    def _is_lacked(self, run: Run, held: Held) -> bool:
        for peer, since in self.listening_since.items() if self._waits_for_slow else ():
            if (claim := run.claims.get(peer)) is None:
                if held.said_at >= since:
                    return True
            elif claim.next < held.end and not claim.is_stuck:
                return True
        return False

    def _open(self, run: Run) -> Run:
        self.runs[run.id] = run
        self._series.setdefault(run.id[:-_NONCE_BYTES], []).append(run)
        return run

    def _forget(self, run: Run, now: float) -> None:
        del self.runs[run.id]
        self._proven.pop(run, None)
        self._series[series := run.id[:-_NONCE_BYTES]].remove(run)
        if not self._series[series]:
            del self._series[series]
        if run.batches:
            self._order = deque(entry for entry in self._order if entry[1] is not run)
            self._overdue.pop(run, None)
            self.size_bytes -= run.held_bytes
        if run.next > run.start and run.marks:
            margin = min(_FORGETTING_MARGIN_SECONDS, (now - run.said_at) / 2)
            seconds = run.said_at + margin - self._opened_at
            self.forgotten_seconds = max(self.forgotten_seconds, seconds)
            self._forgotten_ms = max(self._forgotten_ms, run.last_sent_ms)
        self.forgotten.append(run)
