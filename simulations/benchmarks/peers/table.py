"""Markdown tables of samples. A cell is their median and their range."""

import math
import statistics

SAME = "The same"
"""The measure of a row that sets another peer beside our figure in the row above."""


def number(value):
    if value == math.inf:
        return "never"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def spread(samples):
    median, low, high = map(number, (statistics.median(samples), min(samples), max(samples)))
    return median if low == high else f"{median} ({low} to {high})"


def line(*cells):
    return f"| {' | '.join(cells)} |"


def head(*titles):
    return f"{line(*titles)}\n{'|---' * len(titles)}|"


HEAD = head("Measure", "Ours", "Beside", "Theirs", "Ours / theirs")
"""Of a table whose lines come from `row`."""


def row(measure, ours, name="", theirs=None, *, is_equal_work=True):
    """The row has the ratio of the two medians, if both sides did the same work."""
    has_ratio = theirs and is_equal_work
    ratio = number(statistics.median(ours) / statistics.median(theirs)) if has_ratio else ""
    our_cell = "" if measure == SAME else spread(ours)
    return line(measure, our_cell, name, spread(theirs) if theirs else "", ratio)


def in_turn(rounds, measures):
    """Takes a sample of each, again and again, so that a change of load hits them all."""
    samples = {name: [] for name in measures}
    for _ in range(rounds):
        for name, measure in measures.items():
            samples[name].append(measure())
    return samples
