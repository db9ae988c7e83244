"""Bootstrap: finds the first neighbour, and starts again whenever the last one goes.

Polling, publishing and dialling run side by side, so the first record is dialled while the
lookups that would bring the others are still under way.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import trio

from .._base.tables import drop_oldest
from .._base.tasks import Bell
from ..events import IT_LEFT, JOINED, JoinFailed, NeighborDown, State, Status, has_answered
from ..peers import Peer, Reach, is_ip, reach
from ..records import Fetched, Published, Record
from ._channels import Channels, Toolkit
from ._diagnosis import diagnose
from ._settings import BootstrapConfig
from ._swarm import Change

_MAX_CANDIDATES = 128
_CANDIDATE_SECONDS = 90.0
_RECENT_MINUTES = 2
_EAGER_SECONDS = 20.0
"""A search polls at full speed for this long, and then slows in step with its age."""
_PAST_MINUTE_SECONDS = 15.0
_SUSPECT_SECONDS = 2.0
"""A join takes five round trips. A dial to a host that is gone would take 5 s to fail."""
_YIELD_SECONDS = 8.0
"""Two rounds of taking a place. In a crowd of searchers, those that can be dialled go first."""
_HAS_LEADS = (State.PEERS_UNREACHABLE, State.CLOCK_SKEW, State.NOT_TRUSTED)
_PROBE_SECONDS = 2.0
_SLOW_PROBE_SECONDS = 20.0
_LIKELY_SKEW_MINUTES = (-2, 1, 2, -10, 10, -11, 9, -5, 5, -60, 60)
"""Drift, then round numbers that a clock is set wrong by, then a wrong time zone."""
_PROBED_SKEW_MINUTES = (
    *_LIKELY_SKEW_MINUTES,
    *(n for size in range(3, 16) for n in (-size, size) if n not in _LIKELY_SKEW_MINUTES),
    *(-30, 30, -120, 120),
)


async def bootstrap(
    channels: Channels, config: BootstrapConfig | None = None, peers: Sequence[Peer] = ()
) -> None:
    """Find a first neighbour, and search again whenever the last one goes.

    It dials `peers` along with whatever the records name, and runs until it is cancelled.
    """
    kit, config = Toolkit(channels), config or BootstrapConfig()
    older_first = config.check_older_records_first_on_startup
    left: dict[bytes, None] = {}
    with await kit.swarm.watch() as changes:
        while True:
            if not (await kit.look()).neighbors:
                await _Search(kit, config, peers, older_first, left).run(changes)
                older_first = False
            kit.report(JOINED)
            left = {}
            while (await kit.look()).neighbors:
                _note_leaver(left, await changes.receive())
            # The overlay has spares of its own. Records would send everyone to the same few.
            kit.report(Status(State.SEARCHING, "lost the last neighbour"))
            with trio.move_on_after(config.no_peers_retry_interval):
                while not (await kit.look()).neighbors:
                    _note_leaver(left, await changes.receive())


def _looks_reachable(me: Peer) -> bool:
    """Our first address is the one that we were told to advertise, or that of our interface."""
    return any(is_ip(a.host) and reach(a.host) is Reach.WORLD for a in me.addrs[:1])


def _note_leaver(left: dict[bytes, None], change: Change) -> None:
    if isinstance(change, NeighborDown) and change.reason == IT_LEFT:
        left[change.peer] = None
        drop_oldest(left, _MAX_CANDIDATES)


@dataclass(slots=True)
class _Candidate:
    rank: tuple[float, bool]
    """Lowest first: the newest records, and their publishers before the peers that they name."""
    expires_at: float
    is_recent: bool
    tries: int = 0
    due_at: float = -math.inf
    suspect_at: float = math.inf
    failure: JoinFailed | None = None

    def postpone(self, now: float, config: BootstrapConfig) -> None:
        backoff = config.discovery_poll_interval * 2 ** min(self.tries, 16)
        self.due_at = now + min(backoff, config.max_poll_interval)
        self.suspect_at = min(self.suspect_at, now + _SUSPECT_SECONDS)
        self.tries += 1

    def is_silent(self, now: float) -> bool:
        return not has_answered(self.failure) if self.failure else self.suspect_at <= now

    def renew(self) -> None:
        self.expires_at = max(self.expires_at, trio.current_time() + _CANDIDATE_SECONDS)


class _Search:
    def __init__(
        self,
        kit: Toolkit,
        config: BootstrapConfig,
        given: Sequence[Peer],
        older_first: bool,
        left: dict[bytes, None],
    ) -> None:
        """`left` are peers that said goodbye, so that a failure to reach them is no news."""
        self._left = left
        self._kit = kit
        self._config = config
        self._given = {peer.id for peer in given}
        self._older_first = older_first
        self._candidates = {peer: _Candidate((-math.inf, False), math.inf, True) for peer in given}
        self._fetches: list[Fetched] = []
        self._status: Status | None = None
        self._started_at = trio.current_time()
        self._own_id = b""
        self._named = Bell()
        self._polled = trio.Event()

    async def run(self, changes: trio.MemoryReceiveChannel[Change]) -> None:
        """Return once there is a neighbour."""
        self._own_id = (await self._kit.look()).me.id
        self._report()
        with await self._kit.records.watch() as found:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._collect, found)
                for task in (self._poll, self._publish, self._dial):
                    nursery.start_soon(task)
                if self._config.probe_clock:
                    nursery.start_soon(self._probe)
                while not (await self._kit.look()).neighbors:
                    if isinstance(change := await changes.receive(), JoinFailed):
                        self._note_failure(change)
                nursery.cancel_scope.cancel()

    async def _collect(self, found: trio.MemoryReceiveChannel[Record]) -> None:
        async for record in found:
            self._consider(record)

    def _consider(self, record: Record) -> None:
        expires_at = trio.current_time() + _CANDIDATE_SECONDS
        distance = abs(record.minute - self._kit.minute())
        for index, peer in enumerate((record.content.publisher, *record.content.peers)):
            if index == 0 and record.content.withdrawn:
                self._left[peer.id] = None
                drop_oldest(self._left, _MAX_CANDIDATES)
            elif (known := self._candidates.get(peer)) is not None:
                known.renew()
            elif peer.id != self._own_id and self._make_room():
                is_recent = distance <= _RECENT_MINUTES
                self._candidates[peer] = _Candidate((distance, index > 0), expires_at, is_recent)
                self._named.ring()
        self._report()

    def _make_room(self) -> bool:
        """The dead must not fill the table, so the one that was tried most makes way."""
        candidates = self._candidates
        if len(candidates) >= _MAX_CANDIDATES:
            tried = [p for p, c in candidates.items() if c.tries and p.id not in self._given]
            if not tried:
                return False
            del candidates[max(tried, key=lambda peer: candidates[peer].tries)]
        return True

    def _suspects(self) -> set[bytes]:
        """The publishers whose records have led nowhere: we have dialled all that they name."""
        now, candidates = trio.current_time(), self._candidates
        silent = {peer for peer, candidate in candidates.items() if candidate.is_silent(now)}
        contents = (record.content for fetch in self._fetches for record in fetch.records)
        return {peer.id for peer in silent} - {
            content.publisher.id
            for content in contents
            if any(peer in candidates and peer not in silent for peer in content.peers)
        }

    def _note_failure(self, failure: JoinFailed) -> None:
        for peer, candidate in self._candidates.items():
            if peer.id == failure.peer:
                candidate.failure = failure
                if failure.clock_offset is not None:  # It is alive, though no poll will renew it.
                    candidate.renew()
        self._report()

    async def _poll(self) -> NoReturn:
        config, back = self._config, int(self._older_first)
        while True:
            minute, fetches = self._kit.minute() - back, list[Fetched]()
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._fetch, minute, 0.0, fetches)
                # A past minute stops changing once the puts that began in it have landed.
                settled = self._kit.wall_clock() % 60 > _PAST_MINUTE_SECONDS and self._fetches
                max_age = _PAST_MINUTE_SECONDS if settled else 0.0
                nursery.start_soon(self._fetch, minute - 1, max_age, fetches)
            self._fetches = fetches
            self._polled.set()
            self._report()
            if not back:
                found = bool(self._candidates)
                interval = (
                    config.discovery_poll_interval if found else config.no_peers_retry_interval
                )
                await trio.sleep(self._slowed(interval))
            back = 0

    async def _fetch(self, minute: int, max_age: float, results: list[Fetched]) -> None:
        results.append(fetched := await self._kit.records.fetch(max(minute, 0), max_age))
        for record in fetched.records:
            self._consider(record)

    def _slowed(self, interval: float) -> float:
        age = trio.current_time() - self._started_at
        slowed = min(interval * age / _EAGER_SECONDS, self._config.max_poll_interval)
        return max(interval, slowed) * self._kit.random.uniform(0.9, 1.1)

    async def _publish(self) -> NoReturn:
        if not self._config.publish_record_on_startup:
            await self._polled.wait()
            if self._candidates:
                await trio.sleep(self._config.discovery_poll_interval)
        last_minute, result, offered = None, Published.FAILED, set[bytes]()
        while True:
            minute = self._kit.minute()
            if minute != last_minute or result is Published.FAILED:
                last_minute, result = minute, await self._kit.records.publish(minute)
                offered = set()
            elif result is Published.FULL and (dead := self._suspects()) - offered:
                # Once we have had a place, we leave it at that until the next minute. Searchers
                # that cannot reach each other would otherwise replace each other for ever.
                offered, result = dead, await self._kit.records.publish(minute, dead)
                if result is Published.FULL and not _looks_reachable((await self._kit.look()).me):
                    await self._kit.sleep(_YIELD_SECONDS, _YIELD_SECONDS)
            await trio.sleep(self._slowed(self._config.no_peers_retry_interval))

    async def _dial(self) -> NoReturn:
        config, in_a_row = self._config, 0
        while True:
            now = trio.current_time()
            candidates = {p: c for p, c in self._candidates.items() if c.expires_at > now}
            self._candidates = candidates
            if not (due := [peer for peer in candidates if candidates[peer].due_at <= now]):
                in_a_row = 0
                await self._named.wait(
                    min((c.due_at for c in candidates.values()), default=math.inf)
                )
                continue
            if given := [peer for peer in due if peer.id in self._given]:
                for peer in given:
                    candidates[peer].postpone(now, config)
                await self._kit.swarm.join(given)  # All at once: each was named on purpose.
                continue
            peer = min(due, key=lambda peer: (candidates[peer].tries, candidates[peer].rank))
            candidates[peer].postpone(now, config)
            await self._kit.swarm.join([peer])
            await trio.sleep(config.per_peer_join_settle_time)
            in_a_row += 1
            if in_a_row % config.max_join_peer_count == 0:
                await trio.sleep(config.join_confirmation_wait_time)

    async def _probe(self) -> None:
        """A peer whose clock is far from ours writes other minutes. Its handshake then says so."""
        await self._polled.wait()
        for count, offset in enumerate(itertools.cycle(_PROBED_SKEW_MINUTES)):
            await trio.sleep(
                _PROBE_SECONDS if count < len(_LIKELY_SKEW_MINUTES) else _SLOW_PROBE_SECONDS
            )
            has_leads = self._status is not None and self._status.state in _HAS_LEADS
            if not has_leads and any(fetch.reachable for fetch in self._fetches):
                await self._fetch(self._kit.minute() + offset, 0.0, [])

    def _report(self) -> None:
        # A peer that has left is no news, and one from an old record has most likely just left.
        candidates = [
            candidate
            for peer, candidate in self._candidates.items()
            if peer.id not in self._left or peer.id in self._given
        ]
        failures = {
            c.failure.peer: c.failure
            for c in candidates
            if c.failure and (c.is_recent or c.failure.clock_offset is not None)
        }
        dialling = sum(c.is_recent and c.failure is None for c in candidates)
        now = self._kit.wall_clock()
        status = diagnose(now, self._fetches, failures.values(), self._given, dialling)
        if status != self._status:
            self._status = status
            self._kit.report(status)
