"""A row: our samples, a peer's, and the ratio of their medians."""

import math
import statistics

HEAD = "| Measure | Ours | Beside | Theirs | Ours / theirs | Goal |\n|---|---|---|---|---|---|"


def _number(value):
    if value == math.inf:
        return "never"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def spread(samples):
    median, low, high = map(_number, (statistics.median(samples), min(samples), max(samples)))
    return median if len(samples) == 1 else f"{median} ({low} to {high})"


def _verdict(value, at_least, at_most):
    if at_least is None and at_most is None:
        return ""
    is_met = value <= at_most if at_least is None else value >= at_least
    bound = f"at most {at_most:g}" if at_least is None else f"at least {at_least:g}"
    return f"{bound}: {'met' if is_met else '**missed**'}"


def row(measure, ours, name="", theirs=None, *, at_least=None, at_most=None):
    """With no peer, the goal is for our own figure."""
    value = statistics.median(ours) / (statistics.median(theirs) if theirs else 1)
    cells = [
        measure,
        spread(ours),
        name,
        *([spread(theirs), _number(value)] if theirs else [""] * 2),
    ]
    return f"| {' | '.join(cells)} | {_verdict(value, at_least, at_most)} |"


def in_turn(rounds, measures):
    """Takes a sample of each, again and again, so that a change of load hits them all."""
    samples = {name: [] for name in measures}
    for _ in range(rounds):
        for name, measure in measures.items():
            samples[name].append(measure())
    return samples
