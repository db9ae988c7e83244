"""What slow lines, freezes and blackouts cost on real sockets. It needs root, and takes 5 minutes.

python -m simulations.benchmarks.slow_links [--congestion-control cubic] [--python PATH] [CASE ...]
"""

import argparse
import statistics
import sys
from collections import Counter

from tests.support.link_cases import CASES, play_side_by_side

COLUMNS = (
    *("Case", "Delivered", "Missed", "Live links dropped", "Flush", "Seconds"),
    *("Line bytes / payload", "Segments sent again"),
)
# A case that goes wrong can repeat itself hundreds of times.
MAX_REMARKS = 8


def row(*cells):
    return f"| {' | '.join(map(str, cells))} |"


def case_row(name, future):
    if error := future.exception():
        return row(CASES[name].title, f"It did not finish: {error!r}", *[""] * (len(COLUMNS) - 2))
    outcome = future.result()
    delivered = sum(map(len, outcome.messages.values()))
    wanted = sum(outcome.sent[author] for _, author in outcome.messages)
    return row(
        CASES[name].title,
        f"{delivered} of {wanted}",
        outcome.missed,
        len(outcome.dropped),
        ", ".join(map(str, outcome.flushes)),
        "" if outcome.seconds is None else f"{outcome.seconds:.1f}",
        "" if outcome.line_ratio is None else f"{outcome.line_ratio:.3f}",
        outcome.retransmitted_segments,
    )


def delay_rows(outcomes):
    if "overtake" in outcomes:
        delays = ", ".join(f"{delay:.2f}" for delay in outcomes["overtake"].small_delays())
        yield row("Small messages beside 1 MiB to 256 kbit/s", f"{delays} s" if delays else "Lost")
    p99 = {}
    for name, label in ("one_slow", "one member on 1 Mbit/s"), ("none_slow", "no slow member"):
        if name in outcomes:
            delays = outcomes[name].fast_delays()
            p99[name] = statistics.quantiles(delays, n=100)[-1]
            figures = statistics.median(delays), p99[name], max(delays)
            text = ", ".join(f"{1000 * figure:.1f}" for figure in figures)
            yield row(f"Between fast members with {label}: median, p99, longest", f"{text} ms")
    if len(p99) == 2:
        yield row("The first p99 over the second", f"{p99['one_slow'] / p99['none_slow']:.2f}")


def remarks(name, outcome):
    for texts in outcome.faults(), outcome.dropped, outcome.warnings:
        for text, count in Counter(texts).most_common(MAX_REMARKS):
            yield f"- `{name}`: {text}" + (f" ({count} times)" if count > 1 else "")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--congestion-control", choices=["cubic", "bbr"])
    parser.add_argument("--python", help="run the members under this interpreter and its package")
    parser.add_argument("--sockets", action="store_true", help="add what `ss -ti` said at the end")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {', '.join(sorted(unknown))}")

    def show_progress(name, future):
        lines = [] if future.exception() else remarks(name, future.result())
        print(case_row(name, future), *lines, sep="\n", file=sys.stderr)

    names = options.cases or CASES
    futures = play_side_by_side(names, options.congestion_control, options.python, show_progress)
    outcomes = {name: future.result() for name, future in futures.items() if not future.exception()}
    print(row(*COLUMNS), row(*["---"] * len(COLUMNS)), sep="\n")
    print(*(case_row(name, future) for name, future in futures.items()), sep="\n")
    if rows := list(delay_rows(outcomes)):
        print("", row("Delay", "Figure"), row("---", "---"), *rows, sep="\n")
    print("", *(line for pair in outcomes.items() for line in remarks(*pair)), sep="\n")
    if options.sockets:
        for name, outcome in outcomes.items():
            print(f"\n`{name}`:\n\n```\n{outcome.sockets}```")


if __name__ == "__main__":
    main()
