"""What a sync costs: bytes for a small difference, and time and memory for a whole log.

python -m simulations.benchmarks.history_sync
"""

import dataclasses
import itertools
import multiprocessing
import resource
import shutil
import statistics
import tempfile
import time
from contextlib import closing
from pathlib import Path

import trio

import rendezvous
from rendezvous.history.files import log_path
from rendezvous.records.keys import TopicKeys
from rendezvous.topic import topic_parts
from tests.support import logs
from tests.support.lab import LOOPBACK, SECRET

ROUNDS = 5
KEYS = TopicKeys("benchmark", SECRET)
CONFIG = dataclasses.replace(LOOPBACK, history=rendezvous.HistoryConfig(retention=86400))


def fill(folder, count, *, without=()):
    """Full batches of 256-byte messages, which have the largest proofs."""
    folder.mkdir()
    with closing(logs.open_log(log_path(folder, [KEYS.fingerprint]))) as log:
        for start in range(0, count, 64):
            batch = logs.batch(range(start, min(start + 64, count)))
            kept = [m for n, m in enumerate(batch.messages, start) if n not in without]
            log.add(batch._replace(messages=kept), trusted=True)


async def catch_up(source, target, count):
    """Two real nodes in this process. Returns the puller's statistics, and the processor time."""
    configs = [dataclasses.replace(CONFIG, data_dir=folder) for folder in (source, target)]
    async with (
        rendezvous.open_topic("benchmark", secret=SECRET, config=configs[0]) as theirs,
        rendezvous.open_topic("benchmark", secret=SECRET, config=configs[1]) as ours,
    ):
        # Count one direction alone.
        topic_parts(theirs).swarm.catch_up.neighbor_up = lambda peer: None
        started_at, messages = time.process_time(), ours.messages()
        await ours.join_peers([f"{theirs.id}@{theirs.addrs[0]}"])
        for _ in range(count):
            await anext(messages)
        seconds = time.process_time() - started_at
        await trio.sleep(1)
        return (
            ours.statistics().history,
            seconds,
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
        )


def measure(*arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:  # A fresh peak of memory for each.
        return pool.apply(trio.run, (catch_up, *arguments))


def main():
    logs.TOPIC, logs.NOW = KEYS.topic_hash, int(time.time()) - 60
    with tempfile.TemporaryDirectory() as name:
        root, results, runs = Path(name), [], {10_000: [], 100_000: []}
        for count in runs:
            fill(source := root / f"source{count}", count)
        for _, count in itertools.product(range(ROUNDS), runs):
            runs[count].append(measure(root / f"source{count}", root / "empty", count)[1:])
            shutil.rmtree(root / "empty")
        for count, measured in runs.items():
            seconds, peak = map(statistics.median, zip(*measured, strict=True))
            results.append((seconds, peak))
            print(f"catching up {count:,}: {seconds:.2f} s of processor, {peak / 1024:.0f} MiB")
        (small_time, small_peak), (large_time, large_peak) = results
        print(
            f"ten times the messages: {large_time / small_time:.1f} times the time, "
            f"{large_peak / small_peak:.2f} times the memory"
        )

        fill(gaps := root / "gaps", 100_000, without=range(5000, 100_000, 10_000))
        history, _, _ = measure(source, gaps, 10)
        print(
            f"10 missing of 100,000: {history.sync_bytes - 10 * 256:,} bytes beyond their payloads"
        )
        history, _, _ = measure(source, gaps, 0)
        print(f"equal logs: {history.sync_requests} round trip, {history.sync_bytes} bytes")


if __name__ == "__main__":
    main()
