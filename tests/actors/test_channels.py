"""The owner tasks, with an overlay and a store that are not ours."""

import trio

from rendezvous import Peer, actors
from rendezvous.actors._channels import Toolkit
from rendezvous.records import Fetched, Published, Record, RecordContent


class FlakySwarm:
    def __init__(self):
        self.asked = []

    def local_peer(self):
        return Peer(b"m" * 32)

    def neighbors(self):
        return []

    def recent_hashes(self):
        return []

    async def join_peers(self, peers):
        self.asked += peers
        raise ConnectionRefusedError("refused by the test")

    async def events(self):
        await trio.sleep_forever()
        yield


class SlowStore:
    id = b"m" * 32

    def __init__(self):
        self.fetches = []

    async def fetch(self, minute, found):
        self.fetches.append(trio.current_time())
        await trio.sleep(1)
        if len(self.fetches) == 2:
            raise OSError("one bad round")
        return Fetched((Record(minute, 0, RecordContent(Peer(b"p" * 32))),))

    async def publish(self, minute, describe, found):
        return Published.FULL


async def test_concurrent_fetches_are_merged_and_then_cached(autojump_clock):
    async with actors.open_channels(FlakySwarm(), store := SlowStore()) as channels:
        records = Toolkit(channels).records
        async with trio.open_nursery() as nursery:
            for _ in range(5):
                nursery.start_soon(records.fetch, 7)
        assert len((await records.fetch(7, max_age=10)).records) == 1
        assert len(store.fetches) == 1


async def test_fetches_keep_to_the_budget(autojump_clock):
    async with actors.open_channels(FlakySwarm(), store := SlowStore()) as channels:
        async with trio.open_nursery() as nursery:
            for minute in range(28):
                nursery.start_soon(Toolkit(channels).records.fetch, minute)
        assert store.fetches[7] == 0
        assert store.fetches[-1] >= 10


async def test_a_failed_round_and_a_refused_join_stay_inside(autojump_clock):
    async with actors.open_channels(swarm := FlakySwarm(), SlowStore()) as channels:
        with trio.move_on_after(30):
            await actors.bootstrap(channels)
        count = channels.reports.statistics().current_buffer_used
        reports = [channels.reports.receive_nowait() for _ in range(count)]
    assert len(swarm.asked) > 1
    assert any("refused by the test" in report.detail for report in reports)
