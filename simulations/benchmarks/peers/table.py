"""A row: our samples, a peer's, and the ratio of their medians where it means something."""

import math
import statistics

HEAD = "| Measure | Ours | Beside | Theirs | Ours / theirs | Goal |\n|---|---|---|---|---|---|"
SAME = "The same"
"""The measure of a row that sets another peer beside our figure in the row above."""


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
    ratio = _number(value) if theirs else ""
    return _line(measure, ours, name, theirs, ratio, _verdict(value, at_least, at_most))


def unequal_row(measure, ours, name, theirs):
    """The two sides do different work, so the row has neither a ratio nor a goal."""
    return _line(measure, ours, name, theirs, "", "")


def _line(measure, ours, name, theirs, ratio, verdict):
    our_cell = "" if measure == SAME else spread(ours)
    cells = [measure, our_cell, name, spread(theirs) if theirs else "", ratio, verdict]
    return f"| {' | '.join(cells)} |"


def in_turn(rounds, measures):
    """Takes a sample of each, again and again, so that a change of load hits them all."""
    samples = {name: [] for name in measures}
    for _ in range(rounds):
        for name, measure in measures.items():
            samples[name].append(measure())
    return samples
