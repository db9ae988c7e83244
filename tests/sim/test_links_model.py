"""The simulator's lines, socket buffers and pauses, seen through bare wires."""

import math

import pytest
import trio

from rendezvous import ConfigError, sim
from rendezvous.errors import LinkError
from rendezvous.identity import Certificate
from rendezvous.sim import _actions as actions
from rendezvous.sim._faults import with_faults_picked
from rendezvous.transport.wire import MAX_FRAME_BYTES
from tests.support.lab import until

CERTIFICATE = Certificate.generate()
KIB = 1024
MIB = 1024 * KIB
PAYLOAD_SHARE = 1448 / 1500


class Connection:
    """Frames go from `near` to `far`, which notes when each came."""

    def __init__(self, near, far):
        self.near, self.far = near, far
        self.arrivals = []
        self.failure = None
        self.scope = trio.CancelScope()

    async def read(self, host, pace):
        def on_frame(frame):
            self.arrivals.append((trio.current_time(), frame))

        with host.running(), self.scope:
            try:
                await self.far.run(on_frame, pace)
            except LinkError as error:
                self.failure = str(error)

    async def transfer(self, size):
        """The seconds that a frame takes."""
        start, frame = trio.current_time(), bytes(size)
        self.near.send(frame)
        await until(lambda: any(each is frame for _, each in self.arrivals), 300, 0.05)
        return next(at for at, each in self.arrivals if each is frame) - start


async def never_wait():
    pass


async def connect(lab, source, destination, pace=never_wait):
    dialler, _ = source.bind(None, CERTIFICATE)
    listener, _ = destination.bind(None, CERTIFICATE)
    connection = Connection(
        await dialler.connect(destination.public_address), await listener.accept()
    )
    connection.far.max_frame_bytes = MAX_FRAME_BYTES
    lab.nursery.start_soon(connection.read, destination, pace)
    await trio.sleep(0.01)
    return connection


def add_host(lab, **line):
    return lab.world.add_host(**{"round_trip": 0.05, **line})


@pytest.mark.parametrize("rate", [64e3, 1e6, 20e6])
@pytest.mark.parametrize("side", ["up", "down"])
async def test_the_slower_line_sets_the_time_of_a_transfer(lab, side, rate):
    source = add_host(lab, up=rate if side == "up" else 3 * rate)
    destination = add_host(lab, down=rate if side == "down" else None)
    connection = await connect(lab, source, destination)
    size, count = min(int(rate), MIB), math.ceil(rate / MIB)
    for _ in range(count - 1):
        connection.near.send(bytes(size))
    ideal = count * size * 8 / rate / PAYLOAD_SHARE
    assert ideal < await connection.transfer(size) < 1.07 * ideal


@pytest.mark.parametrize("rate", [None, 1e6])
async def test_counters_include_headers_and_acknowledgements(lab, rate):
    source, destination = add_host(lab, up=rate), add_host(lab)
    await (await connect(lab, source, destination)).transfer(MIB)
    await trio.sleep(1)
    assert source.bytes_up == destination.bytes_down == pytest.approx(1.037 * MIB, rel=0.003)
    assert destination.bytes_up == source.bytes_down == pytest.approx(0.018 * MIB, rel=0.1)


async def test_a_host_can_be_near(lab):
    one, two = add_host(lab, round_trip=0.002), add_host(lab, round_trip=0.002)
    assert await (await connect(lab, one, two)).transfer(100) < 0.011


@pytest.mark.parametrize("side", ["up", "down"])
async def test_connections_share_a_line_equally_however_late_or_far(lab, side):
    slow, connections = add_host(lab, **{side: 1e6}), []
    for round_trip in (0.002, 0.1, 0.3):
        ends = slow, add_host(lab, round_trip=round_trip)
        connections.append(await connect(lab, *(ends if side == "up" else reversed(ends))))
        connections[-1].near.send(bytes(MIB))
        await trio.sleep(2)
    before = [connection.far.received_bytes for connection in connections]
    await trio.sleep(9)
    shares = [each.far.received_bytes - old for each, old in zip(connections, before, strict=True)]
    assert shares == pytest.approx([3 * 125_000 * PAYLOAD_SHARE] * 3, rel=0.15)


async def test_what_slow_peers_leave_of_a_line_goes_to_the_fast_one(lab):
    source = add_host(lab, up=2e6)
    for _ in range(4):
        (await connect(lab, source, add_host(lab, down=64e3))).near.send(bytes(MIB))
    seconds = await (await connect(lab, source, add_host(lab))).transfer(MIB)
    assert seconds == pytest.approx(MIB * 8 / (2e6 - 4 * 64e3) / PAYLOAD_SHARE, rel=0.12)


async def test_bulk_delays_a_small_frame_on_another_connection_by_the_queue(lab):
    source = add_host(lab, up=256e3)
    bulk, small = [await connect(lab, source, add_host(lab)) for _ in range(2)]
    alone = await small.transfer(20)
    bulk.near.send(bytes(MIB))
    await trio.sleep(3)
    assert 0.1 < await small.transfer(20) - alone < 0.35


async def test_a_large_frame_shows_progress_at_both_ends(lab):
    connection = await connect(lab, add_host(lab, up=1e6), add_host(lab))
    near, start = connection.near, trio.current_time()
    near.send(bytes(MIB))
    backlog = near.backlog_bytes
    assert 850 * KIB < backlog < MIB and near.backlog_since == start
    await near.wait_progress(start + 60)
    assert near.backlog_bytes < backlog and start < near.backlog_since < start + 1
    assert connection.far.received_bytes > 0 and not connection.arrivals


@pytest.mark.parametrize("rate", [None, 10e6])
@pytest.mark.parametrize("fault", ["pause", "partition"])
async def test_buffers_fill_while_nothing_is_read_and_then_all_arrives(lab, fault, rate):
    source, destination = add_host(lab, up=rate), add_host(lab)
    connection = await connect(lab, source, destination)
    if fault == "pause":
        destination.pause(10)
    else:
        lab.world.partition([source], [destination])
    frames = [bytes([number]) * 8 * KIB for number in range(128)]
    for frame in frames:
        connection.near.send(frame)
    await trio.sleep(9)
    absorbed = (256 if fault == "pause" else 128) * KIB
    assert MIB - connection.near.backlog_bytes == pytest.approx(absorbed, rel=0.25)
    assert connection.far.received_bytes == 0
    lab.world.heal()
    await trio.sleep(5)
    assert [frame for _, frame in connection.arrivals] == frames
    assert connection.near.backlog_bytes == 0


async def test_a_pace_that_waits_does_so_in_the_readers_task_and_holds_the_sender(lab):
    gate, tasks = trio.Event(), set()

    async def pace():
        tasks.add(trio.lowlevel.current_task())
        if connection.arrivals:
            with trio.move_on_after(1):
                await trio.sleep_forever()
            await gate.wait()

    connection = Connection(None, None)
    connection = await connect(lab, add_host(lab), add_host(lab), pace)
    await connection.transfer(10)
    connection.near.send(bytes(MIB))
    await trio.sleep(5)
    assert connection.near.backlog_bytes > MIB / 2 and len(connection.arrivals) == 1
    gate.set()
    await until(lambda: len(connection.arrivals) == 2)
    assert len(tasks) == 1


@pytest.mark.parametrize("ending", ["cancel", "cancel and wait", "raise", "checkpoint"])
async def test_a_pace_can_end_the_reader(lab, ending):
    async def pace():
        if not connection.arrivals:
            return
        if ending.startswith("cancel"):
            connection.scope.cancel()
        if ending == "cancel and wait":
            await trio.sleep_forever()
        if ending == "checkpoint":
            await trio.lowlevel.checkpoint()
        if ending != "cancel":
            raise LinkError("enough")

    connection = Connection(None, None)
    connection = await connect(lab, add_host(lab), add_host(lab), pace)
    await connection.transfer(10)
    await until(lambda: connection.scope.cancelled_caught or connection.failure == "enough")


@pytest.mark.parametrize(("is_answered", "frames"), [(False, range(12, 17)), (True, range(1, 8))])
async def test_closing_loses_the_backlog_and_an_answer_loses_the_buffer(lab, is_answered, frames):
    connection = await connect(lab, add_host(lab, up=1e6), add_host(lab))
    for _ in range(100):
        connection.near.send(bytes(10 * KIB))
    connection.near.close()
    if is_answered:
        connection.far.send(b"still there?")
    await until(lambda: connection.failure == "the connection closed")
    assert len(connection.arrivals) in frames


async def test_a_frozen_sender_sends_only_what_its_kernel_has(lab):
    source = add_host(lab, up=10e6)
    connection = await connect(lab, source, add_host(lab))
    connection.near.send(bytes(MIB))
    source.pause(10)
    await trio.sleep(9)
    assert connection.far.received_bytes == pytest.approx(128 * KIB, rel=0.2)
    await until(lambda: connection.arrivals)


async def test_a_pause_stops_the_tasks_of_one_process_while_the_clock_goes_on(lab):
    frozen, other = add_host(lab), add_host(lab)
    ticks = {frozen: [], other: []}

    async def tick(host):
        while True:
            await trio.sleep(1)
            ticks[host].append(int(trio.current_time()))

    for host in ticks:
        with host.running():
            lab.nursery.start_soon(tick, host)
    await trio.sleep(2.2)
    frozen.pause(2)
    frozen.pause(4)
    frozen.pause(1)
    await trio.sleep(5.5)
    assert ticks == {frozen: [1, 2, 6, 7], other: [1, 2, 3, 4, 5, 6, 7]}


async def test_a_task_can_freeze_its_own_process_and_finds_its_deadline_passed(lab):
    host = add_host(lab)
    with host.running(), trio.move_on_after(1) as scope:
        host.pause(12)
        await trio.sleep(5)
    assert scope.cancelled_caught and trio.current_time() == pytest.approx(12, abs=0.02)


async def test_datagrams_wait_for_a_frozen_process_up_to_a_bound(lab):
    source, destination, got = add_host(lab), add_host(lab), []
    lab.nursery.start_soon(destination.bind_datagrams(None).run, lambda data, _: got.append(data))
    await trio.sleep(0.1)
    destination.pause(5)
    for _ in range(1000):
        source.bind_datagrams(None).send(b"hello", destination.public_address)
    await trio.sleep(4)
    assert not got
    await trio.sleep(2)
    assert 100 < len(got) < 300


async def test_a_paused_member_reads_nothing_until_it_resumes_and_can_be_killed(lab):
    author, reader = await lab.add_swarm(2)
    await trio.sleep(1)  # The first frames of the new link need the reader's answer.
    reader.host.pause(3)
    await author.topic.broadcast(b"wake up")
    await trio.sleep(2.9)
    assert not reader.payloads
    await until(lambda: reader.payloads, 0.2)
    reader.host.pause(1000)
    with trio.fail_after(30):
        await reader.kill()


SCENARIO = """
duration = "60s"
dht.nodes = 50
group = [
    {name = "fast", count = 2},
    {name = "slow", bandwidth_up = "256kbit", bandwidth_down = 1e6},
]
event = [
    {at = "20s", action = "pause", group = "slow", duration = "4s"},
    {at = "20s", action = "traffic", group = "slow", per_second = 10, until = "30s"},
    {at = "25s", action = "bandwidth", group = "slow", up = "unlimited"},
]
expect = [{metric = "missing_messages", at_most = 0}]
"""


def test_a_scenario_pauses_a_member_and_repeats_exactly():
    first, second = (sim.run(sim.parse_scenario(SCENARIO)) for _ in range(2))
    assert first.passed and first.trace_hash == second.trace_hash
    assert 24 <= min(event[0] for event in first.trace if event[2] == "send") < 25


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('"256kbit"', '"256kB"', r"group\[2\].bandwidth_up must be .*256kbit"),
        ("1e6", "0", r"group\[2\].bandwidth_down must be"),
        ("1e6", "nan", r"group\[2\].bandwidth_down must be"),
        ("1e6", "true", r"group\[2\].bandwidth_down must be"),
        ('"unlimited"', "[1]", r"event\[3\].up must be"),
        (', up = "unlimited"', "", r"event\[3\].up or down must be given"),
    ],
)
def test_a_bad_rate_is_named(old, new, complaint):
    with pytest.raises(ConfigError, match=complaint):
        sim.parse_scenario(SCENARIO.replace(old, new))


def test_random_faults_pause_and_slow_members_until_their_end():
    scenario = sim.load_scenario("random-faults")
    end = next(each.until for each in scenario.actions if isinstance(each, actions.RandomFaults))
    picked = [each for seed in range(50) for each in with_faults_picked(scenario, seed).actions]
    pauses = [each for each in picked if isinstance(each, actions.Pause)]
    assert 25 < max(pause.duration for pause in pauses) <= 30
    assert all(pause.at + pause.duration <= end for pause in pauses)
    assert min(each.rates()[0] for each in picked if isinstance(each, actions.Bandwidth)) == 128e3
