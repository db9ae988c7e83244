"""A swarm under traffic, churn and pauses must lose nothing unreported, and then let go of it all.

    python -m simulations.benchmarks.soak [--minutes N] [--seed N]

It needs root, iproute2 and nftables. Six residents stay throughout, one of them on a slow link.
Visitors with fresh keys come and leave, or are killed. The baseline is what each resident holds
when all six are linked to each other, before any traffic. Exits 1 if a check fails.
"""

import argparse
import heapq
import itertools
import signal
import sys
import time
from collections import Counter
from contextlib import ExitStack
from random import Random

import psutil

from tests.support.commands import Process
from tests.support.shaped import ShapedNetwork

from .member import AUTHOR_RETENTION_SECONDS, SLOW

_FAST_RESIDENTS = 5
_SLOW_LINK = {"rate": 1_000_000, "round_trip": 0.1}
_SECONDS_PER_VISIT, _SECONDS_PER_KILL = 4, 45
_PAUSE_SECONDS = (45, 3, 15)
"""In turn: longer than the buffer keeps a message, too short to end a link, and in between."""
_SECONDS_BETWEEN_PAUSES = 20
_ANSWER_SECONDS = 400
_SETTLE_SECONDS = 120
_REST_SECONDS = AUTHOR_RETENTION_SECONDS + 120
_SLACK = {"tasks": 0, "descriptors": 0, "threads": 0, "MiB": 50}
"""Resident memory stays near its peak, which is about 30 MiB over the baseline."""
_TABLE_SLACK = 64
"""For each table. Those of recent peers and minutes fill up to small bounds."""
_KEPT_PER_VISITOR = {
    **dict.fromkeys(("Roster.rows", "Roster._buckets", "Roster._down", "RollCall._members"), 1),
    **dict.fromkeys(("TrustIndex._by_name", "TrustIndex._by_skeleton", "Twins._met_at"), 2),
    **dict.fromkeys(("TrustIndex._by_fingerprint", "TrustIndex._tls_keys", "Calls._drained_at"), 1),
}
"""These remember a peer that has left, with this many entries, up to a bound of 1,024 or more."""
_KEPT_IN_ALL = {
    "HyParView._evicted": 256,
    "bootstrap()": 256,
    "Calls._seen": 4096,
    "RollCall._ids": 256,
    "Run.marks": 192,
    "Table._closest": 512 * 9,
}
"""These caches are emptied only by newer entries, and have these bounds."""


class Soak(ExitStack):
    def __init__(self, seed):
        super().__init__()
        self.random = Random(seed)
        self.faults = 0
        self.sent, self.confirmed, self.counts = Counter(), Counter(), Counter()
        self.residents = {}
        self._running = []

    def open(self):
        network = self.enter_context(ShapedNetwork())
        self._fast, slow = network.add_host(), network.add_host(**_SLOW_LINK)
        self._router = self._start("dht", self._fast).expect("listening")["router"]
        hosts = {f"fast-{number}": self._fast for number in range(_FAST_RESIDENTS)} | {SLOW: slow}
        for name, host in hosts.items():
            self.residents[name] = self._start("resident", host, self._router, name)
        self._contacts = [resident.contact for resident in self.residents.values()]
        for number, resident in enumerate(self.residents.values()):
            resident.type(" ".join(["join", *self._contacts[:number]]) + "\n")
        self._guests = self._start("visitors", self._fast, self._router)
        if not self.wait_for(self._is_fully_linked, _SETTLE_SECONDS):
            sys.exit("the residents did not all link to each other")

    def _start(self, role, host, *arguments):
        program = [sys.executable, "-m", f"{__package__}.member", role, host.address]
        process = Process(*arguments, program=program, inside=host, flag=False, stderr=None)
        self._running.append(self.enter_context(process))
        return process

    def _is_fully_linked(self):
        return all(state["neighbors"] == _FAST_RESIDENTS for state in self.ask("state").values())

    def fail(self, *texts):
        for text in texts:
            self.faults += 1
            print(f"FAILED {text}", file=sys.stderr)

    def collect(self):
        """Take in what the members have said unasked."""
        for process in self._running:
            process.drain()
            lines, process.lines = process.lines, []
            for line in lines:
                match line:
                    case {"event": "sent", "author": author, "count": count}:
                        self.sent[author] = count
                    case {"event": "confirmed", "author": author, "count": count}:
                        self.confirmed[author] = count
                    case {"event": "fault", "text": text}:
                        self.fail(text)
                    case {"event": "left", "counts": counts}:
                        self.counts += Counter(counts, left=1)
                    case _:
                        process.lines.append(line)
            if process.popen.poll() not in (None, -signal.SIGKILL):
                sys.exit(f"a member ended with status {process.popen.returncode}")

    def ask(self, command, answer=None):
        answers = {}
        for resident in self.residents.values():
            resident.type(command + "\n")
        for name, each in self.residents.items():
            each.wait_until(lambda each=each: each.events(answer or command), _ANSWER_SECONDS)
            answers[name] = each.events(answer or command)[0]
            each.lines.remove(answers[name])
        self.collect()
        return answers

    def wait_for(self, condition, seconds, step=1):
        deadline = time.monotonic() + seconds
        while not (is_met := condition()) and time.monotonic() < deadline:
            time.sleep(step)
            self.collect()
        return is_met

    def play(self, seconds):
        """Each script yields the time until its next step, and tidies up when it is closed."""
        for resident in self.residents.values():
            resident.type("start\n")
        scripts, now = [self._visits(), self._kills(), self._pauses()], time.monotonic()
        due, end = [(now, number) for number in range(len(scripts))], now + seconds
        while due[0][0] < end:
            time.sleep(max(due[0][0] - time.monotonic(), 0))
            number = due[0][1]
            heapq.heapreplace(due, (due[0][0] + next(scripts[number]), number))
            self.collect()
        time.sleep(max(end - time.monotonic(), 0))
        for script in scripts:
            script.close()
        busiest = self.ask("holdings")
        self.ask("stop", "stopped")
        if not self.wait_for(lambda: self.counts["left"] == self.counts["visits"], _ANSWER_SECONDS):
            self.fail("a visitor never finished leaving")
        return busiest

    def _visits(self):
        for number in itertools.count():
            contacts = self.random.sample(self._contacts, 2) if number % 10 else []
            self._guests.type(
                f"visit guest-{number} {self.random.uniform(1, 10)} {' '.join(contacts)}\n"
            )
            self.counts["visits"] += 1
            yield self.random.expovariate(1 / _SECONDS_PER_VISIT)

    def _kills(self):
        for number in itertools.count():
            doomed = self._start("visitors", self._fast, self._router)
            doomed.type(f"visit doomed-{number} 1000 {' '.join(self._contacts[:2])}\n")
            try:
                yield _SECONDS_PER_KILL * self.random.uniform(0.5, 1.5)
            finally:
                doomed.popen.kill()
                self.counts["kills"] += 1

    def _pauses(self):
        for seconds in itertools.cycle(_PAUSE_SECONDS):
            yield _SECONDS_BETWEEN_PAUSES
            paused = self.random.choice([*self.residents.values()]).popen
            paused.send_signal(signal.SIGSTOP)
            self.counts["pauses"] += 1
            try:
                yield seconds
            finally:
                paused.send_signal(signal.SIGCONT)

    def unaccounted(self):
        """An author that was killed, or left unconfirmed, may have sent more than anyone knows."""
        states, faults = self.ask("state"), []
        for name, state in states.items():
            for author in (self.sent.keys() | state["accounted"].keys()) - {state["id"]}:
                low, high = self.confirmed[author], self.sent[author]
                if not low <= (count := state["accounted"].get(author, 0)) <= high:
                    faults.append(
                        f"{name}: of {author[:8]} it got or missed {count}, "
                        f"but {high} were sent and {low} confirmed"
                    )
            others = {other: its["metadata"] for other, its in states.items() if other != name}
            if state["members"] != others:
                faults.append(f"{name}: it lists {state['members']}, not {others}")
        return faults

    def excesses(self, baseline, now):
        visitors = self.counts["visits"] + self.counts["kills"]
        for name, held in now.items():
            before = baseline[name]
            for what, slack in _SLACK.items():
                if held[what] > before[what] + slack:
                    yield f"{name}: {held[what]} {what}, from {before[what]}"
            for table, count in held["tables"].items():
                was = before["tables"].get(table, 0)
                kept = visitors * _KEPT_PER_VISITOR.get(table, 0) + _KEPT_IN_ALL.get(table, 0)
                if count > was + _TABLE_SLACK + kept:
                    yield f"{name}: {count} entries in {table}, from {was}"

    def baseline(self):
        """Of three looks, the one with the fewest tasks: a lookup may be under way in another."""
        looks = []
        for _ in range(3):
            time.sleep(5)
            looks.append(self.ask("holdings"))
        return {
            name: min((look[name] for look in looks), key=lambda held: held["tasks"])
            for name in self.residents
        }

    def rest(self, baseline):
        """What each resident holds when it is first back at its baseline, or when time is up."""
        latest, back = {}, set()

        def are_all_back():
            for name, held in self.ask("holdings").items():
                if name not in back:
                    latest[name] = held
                    if not any(self.excesses(baseline, {name: held})):
                        back.add(name)
            return len(back) == len(self.residents)

        time.sleep(AUTHOR_RETENTION_SECONDS)
        self.wait_for(are_all_back, _REST_SECONDS - AUTHOR_RETENTION_SECONDS, step=7)
        self.fail(*self.excesses(baseline, latest))
        return latest


def row(*cells):
    return f"| {' | '.join(f'{c:,}' if isinstance(c, int) else c for c in cells)} |"


def holdings_table(moments):
    yield row(
        "The six residents together",
        "Tasks",
        "Descriptors",
        "Threads",
        "MiB",
        "Table entries",
        "Entries kept by design",
    )
    yield row(*["---"] * 7)
    for label, residents in moments.items():
        tables = sum((Counter(held["tables"]) for held in residents.values()), Counter())
        kept = sum(tables[name] for name in _KEPT_PER_VISITOR | _KEPT_IN_ALL)
        sums = (sum(held[what] for held in residents.values()) for what in _SLACK)
        yield row(label, *sums, tables.total() - kept, kept)


def traffic_table(soak, states, cores):
    residents = sum((Counter(state["counts"]) for state in states.values()), Counter())
    everyone = residents + soak.counts

    def owed(totals):
        return sum(totals.total() - totals[state["id"]] for state in states.values())

    def outcomes(kind):
        return ", ".join(f"{everyone[f'{kind} {o}']:,}" for o in ("whole", "raised", "given up"))

    yield row("Measure", "Count")
    yield row("---", "---")
    yield row("Visitors that left", soak.counts["left"])
    yield row("Visitors that were killed", soak.counts["kills"])
    yield row("Pauses of a resident", soak.counts["pauses"])
    yield row("Broadcasts sent", soak.sent.total())
    yield row("Broadcasts confirmed", soak.confirmed.total())
    yield row("Owed to residents, by what was confirmed", owed(soak.confirmed))
    yield row("Owed to residents, by what was sent", owed(soak.sent))
    yield row("Delivered to residents", residents["Message"])
    yield row("Reported to residents as missed", residents["Missed"])
    yield row("Delivered plus missed", residents["Message"] + residents["Missed"])
    yield row("Requests: whole, raised, given up on purpose", outcomes("requests"))
    yield row("Streams: whole, raised, broken off on purpose", outcomes("streams"))
    changes = (f"{residents[f'Member{kind}']:,}" for kind in ("Up", "Changed", "Down"))
    yield row("Members that residents saw come, change and go", ", ".join(changes))
    yield row("Cores used during the traffic", f"{cores:.2f}")
    yield row("Failed checks", soak.faults)


def processor_seconds():
    driver = psutil.Process()
    return sum(sum(each.cpu_times()[:4]) for each in (driver, *driver.children()))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=30, help="of traffic")
    parser.add_argument("--seed", type=int, default=1, help="for the visits and the pauses")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with Soak(options.seed) as soak:
        soak.open()
        moments = {"Baseline": (baseline := soak.baseline())}
        started_at, used = time.monotonic(), processor_seconds()
        moments[f"After {options.minutes:g} minutes of traffic"] = soak.play(60 * options.minutes)
        stopped_at = time.monotonic()
        cores = (processor_seconds() - used) / (stopped_at - started_at)
        soak.wait_for(lambda: not soak.unaccounted(), _SETTLE_SECONDS)
        soak.ask("reach")
        rested = soak.rest(baseline)
        moments[f"{time.monotonic() - stopped_at:.0f} s later"] = rested
        soak.fail(*soak.unaccounted())
        states = soak.ask("state")
        for name, state in states.items():
            if soak.confirmed[state["id"]] != soak.sent[state["id"]]:
                soak.fail(f"{name}: its last messages were never confirmed")
        print(*traffic_table(soak, states, cores), "", *holdings_table(moments), sep="\n")
    sys.exit(f"{soak.faults} checks failed" if soak.faults else None)


if __name__ == "__main__":
    main()
